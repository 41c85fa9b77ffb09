"""Errors, input checks, MPI reductions, the compile cache and PETSc helpers."""
