"""Rounds of local steps."""
