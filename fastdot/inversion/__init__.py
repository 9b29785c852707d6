"""The objective, the start, the rounds and the result."""
