"""The figure of each kind of answer, and its panels."""
