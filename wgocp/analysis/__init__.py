"""Measuring a method: errors, orders of convergence, and the conditioning of its systems."""

from wgocp.analysis.conditioning import cg_iterations, condition_number
from wgocp.analysis.convergence import convergence_table
from wgocp.analysis.norms import errors

__all__ = ["cg_iterations", "condition_number", "convergence_table", "errors"]
