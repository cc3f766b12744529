"""The top Lyapunov exponent, which says what almost every path does.

A request names a `subject`: a linear equation, and the process that its coefficients follow. That equation is
split into diagonal blocks (`block`), which have `constant` or `varying` coefficients. Each block's paths run
on a `schedule`, and their lengths give an `estimate`.
"""
