"""A small model of the time steps for a few controls, and the solver of its programmes."""
