"""The interior-point iteration on one mesh."""
