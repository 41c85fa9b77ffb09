"""Solvers for convex quadratic programmes. PETSc matrices and NumPy arrays; no UFL."""
