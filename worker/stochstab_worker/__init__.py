"""Job records in Redis, the Celery app and recovery. Nothing here is public API."""
