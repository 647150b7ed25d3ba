"""Your tests fail: which line to look at first, and why."""
