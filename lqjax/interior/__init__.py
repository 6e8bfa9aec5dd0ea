"""A primal-dual interior-point method for optimal control, on Radau collocation."""
