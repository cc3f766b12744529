"""The exact mean-square test: a stable drift, and a noise gain below 1."""
