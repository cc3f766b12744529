"""Events: reading them, their times, and which of them a question takes."""
