"""Measuring a method: errors, orders of convergence, and the conditioning of its systems.

`errors` compares a computed state with a known one, and `convergence_table` lays out such figures
for a sequence of meshes, with their observed orders. `condition_number` and `cg_iterations` measure
the matrix of weak Galerkin or of the interior penalty method, and what a `Schwarz` preconditioner
makes of it. The experiments of the paper use all four.
"""

from wgocp.analysis.conditioning import cg_iterations, condition_number
from wgocp.analysis.convergence import convergence_table
from wgocp.analysis.norms import errors

__all__ = ["cg_iterations", "condition_number", "convergence_table", "errors"]
