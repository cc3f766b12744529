"""What paths keep track of as they are stepped."""
