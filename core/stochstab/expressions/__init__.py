"""Equation text, as graphs that can be differentiated and evaluated.

A graph shares equal subexpressions and is never rearranged, expanded or simplified beyond 0 and 1. So every
step takes time in proportion to the text, and the arithmetic happens in the order the user wrote it.
"""
