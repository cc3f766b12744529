"""The engine under simulations and exponents: schemes, compiled steps, delay history and random streams.

A `system.System` is a model with its numbers, its start and a scheme. `step.step_of` turns it into graphs,
to which a question adds its own as `graphs.form.Watcher`s. `paths.Paths` compiles those and steps batches of
paths along a `grid.Grid`, a little at a time, and can be saved and restored. `control` finds how long the
steps may be.
"""
