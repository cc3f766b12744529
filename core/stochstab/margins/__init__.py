"""How far each number of a problem can move before the verdict changes.

A target moves along a `Line`, which has a `Ray` on each side of its value. A `Search` takes `samples` along a
ray until the nearest change is bracketed, and `conclude` names its cause.
"""
