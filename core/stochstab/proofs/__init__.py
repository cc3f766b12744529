"""Claims about all times, states or values. Each is proved, refuted at a point, or said to be unknown."""
