"""The Riccati recursion of discrete time, and what rounding does to it."""
