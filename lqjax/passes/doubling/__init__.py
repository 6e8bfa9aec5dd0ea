"""The engine for constant coefficients."""
