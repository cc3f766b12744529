"""From a request to a compiled model with numbers in it."""
