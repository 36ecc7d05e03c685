"""The automatic setting. `tuner` chooses how to exchange at every step, and `planner` when to take rounds."""
