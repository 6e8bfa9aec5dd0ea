"""The steady state, the filter and the Nash gaps of discrete time."""
