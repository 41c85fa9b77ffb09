"""State-constrained optimal control in FEniCSx, by the C0 weak Galerkin method."""

from mpi4py import MPI  # noqa: F401
