"""Reading a problem from its files: JSON, YAML, SBML and CSV tables."""
