"""Runs the mathematics for requests in other processes, which can be stopped and cannot stall the API."""
