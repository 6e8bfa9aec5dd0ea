"""Local laws about a path: P and K, and the equilibria of feedback games."""
