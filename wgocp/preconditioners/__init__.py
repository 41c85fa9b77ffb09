"""Krylov solvers with multigrid, Schwarz or a factorisation. PETSc and NumPy; no UFL."""
