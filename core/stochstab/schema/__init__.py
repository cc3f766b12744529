"""Requests and results as pydantic models, shared by notebooks, workers and routes."""
