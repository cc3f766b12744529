"""Connections to Redis: its address, the clients of workers, Celery and the API, and the rights they need."""
