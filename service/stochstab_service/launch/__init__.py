"""Starts the API, the workers and the embedded Valkey as processes, and keeps them running."""
