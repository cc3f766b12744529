"""Events that repeat with the period. Each is a panel of no length, across which x becomes h(x).

The second moment crosses it as M → E[J·M·J′], for J = ∂h/∂x. So E J acts as a propagator, and J − E J as
noise.
"""
