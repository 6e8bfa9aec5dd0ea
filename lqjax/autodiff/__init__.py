"""Loops and branches of data-dependent length that every derivative mode can pass through."""
