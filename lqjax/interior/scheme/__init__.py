"""Collocation on a mesh: the unknowns, their conditions, and the path through them."""
