"""Nonlinear control and games, by iterated linear-quadratic solves. The core does not import it."""
