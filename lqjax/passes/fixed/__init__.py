"""The engine for a given number of steps."""
