"""Measuring a method: errors, orders of convergence, and the conditioning of its systems."""

from wgocp.analysis.conditioning import cg_iterations, condition_number
from wgocp.analysis.norms import errors
from wgocp.analysis.tables import convergence_table

__all__ = ["cg_iterations", "condition_number", "convergence_table", "errors"]
