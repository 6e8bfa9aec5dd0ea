"""Loops, branches and compiled calls that pass every JAX transformation."""
