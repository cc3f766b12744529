"""How long a step may be: local error control, and what a path shows that it cannot see."""
