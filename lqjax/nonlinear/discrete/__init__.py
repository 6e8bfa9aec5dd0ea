"""What differs for a nonlinear model in discrete time."""
