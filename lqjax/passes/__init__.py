"""The passes over the horizon, and the choice between them."""
