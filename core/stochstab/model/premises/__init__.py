"""What a verdict takes for granted: that a period, a face of the orthant or a point of rest is one.

Each is proved for all times and states. `targets.unproved_premises` asks for all of a problem's at once.
"""
