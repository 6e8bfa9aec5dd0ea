"""Implicit passes for stiff problems whose coefficients vary, and for stiff feedback games."""
