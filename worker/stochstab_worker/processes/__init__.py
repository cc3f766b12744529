"""A worker's processes: the main one, which takes calls and keeps house, and those that run steps."""
