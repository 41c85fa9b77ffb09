"""A posteriori estimates of the errors in the state, the control and the cost."""
