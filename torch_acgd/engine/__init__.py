"""The engine: `register`, and the one state that it returns."""
