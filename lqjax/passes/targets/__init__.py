"""What a target needs before and after a pass."""
