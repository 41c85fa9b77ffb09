"""TAO, multigrid and Schwarz. PETSc objects in, PETSc objects out; no UFL."""
