"""What all methods share: spaces, coefficients, boundary, bounds, costs, the state equation."""
