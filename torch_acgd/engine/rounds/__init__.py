"""Local steps: each rank trains alone for a round, and then all take one compressed outer step together."""
