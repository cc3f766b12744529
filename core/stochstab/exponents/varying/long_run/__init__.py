"""What the growth rate owes to times beyond a run: heavy tails, and residents that wander."""
