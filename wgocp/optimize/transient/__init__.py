"""Quadratic programmes in the controls of all time steps, with the state eliminated by sweeps."""
