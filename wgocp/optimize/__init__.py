"""Programmes, convex quadratic or smooth, and their solvers. PETSc and NumPy; no UFL."""
