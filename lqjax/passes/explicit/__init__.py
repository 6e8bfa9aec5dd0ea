"""The explicit engine: error-controlled Runge–Kutta steps of the Riccati equation."""
