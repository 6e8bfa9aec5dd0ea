"""Riccati passes, from the final time back to the first."""
