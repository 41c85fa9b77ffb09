"""State-constrained optimal control in FEniCSx, by the C0 weak Galerkin method."""

import os
import sys
from importlib.util import find_spec


def _refusal(message: str, is_silent: bool = False) -> BaseException:
    """Return the error of an import that cannot go on. The command shows it with no traceback."""
    if os.path.basename(sys.argv[0]) == "wgocp" or sys.orig_argv[1:3] == ["-m", "wgocp"]:
        return SystemExit(1 if is_silent else message)
    return ImportError(message)


if find_spec("dolfinx") is None or find_spec("petsc4py") is None:
    raise _refusal(
        "wgocp needs DOLFINx 0.11 with PETSc. On Linux x86_64, install wgocp with its 'binary' "
        "extra in a virtual environment: pip install '.[binary]' in a clone. Elsewhere, use "
        "conda-forge's fenics-dolfinx or the Docker image dolfinx/dolfinx:v0.11.0."
    )


def _usable_cores() -> int:
    """Count the cores of this process and of its launcher, which may have bound it to just one."""
    try:
        return len(os.sched_getaffinity(0) | os.sched_getaffinity(os.getppid()))
    except (AttributeError, OSError):  # Only Linux has affinities.
        return os.cpu_count() or 1


# MPICH's waiting ranks spin, and starve the working one when cores are short. From version 5 on,
# this makes them sleep.
if int(os.environ.get("MPI_LOCALNRANKS", 1)) > _usable_cores():
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "16")

from mpi4py import MPI  # The binary wheel finds libmpi only after this import.

import dolfinx as _dolfinx

if not _dolfinx.__version__.startswith("0.11."):
    raise _refusal(
        f"wgocp needs DOLFINx 0.11, but {sys.executable} has DOLFINx {_dolfinx.__version__}.",
        is_silent=MPI.COMM_WORLD.rank > 0,
    )

from wgocp import analysis, forms
from wgocp.core.errors import AccuracyWarning, ConvergenceError, InfeasibleError, InputError
from wgocp.io.measurements import read_value
from wgocp.io.problem_file.reader import read_problem
from wgocp.io.results import display as _display
from wgocp.io.results.state import load_results, load_state
from wgocp.io.results.writer import save
from wgocp.linalg.subdomains import Schwarz
from wgocp.meshes.build import box, disc, polygon, rectangle
from wgocp.meshes.domain import Domain
from wgocp.meshes.readers.mesh_file import read_mesh
from wgocp.methods.state_adjoint.method import StateAdjoint
from wgocp.methods.weak_galerkin.method import InteriorPenalty, WeakGalerkin
from wgocp.plotting.picture import plot
from wgocp.problem.constraints import Constraint
from wgocp.problem.controls import Control
from wgocp.problem.form_problem import FormProblem
from wgocp.problem.pde import (
    Clamped,
    ConvectionDiffusion,
    Dirichlet,
    Equation,
    Neumann,
    Robin,
    SimplySupported,
)
from wgocp.problem.problems import BiharmonicProblem, Bounds, ControlProblem, Tracking
from wgocp.problem.shapes import Circle, Disc, ParametricCurve, Points, Polygon, Polyline, Tagged
from wgocp.problem.symbols import Clock, State
from wgocp.problem.time import Time
from wgocp.results.solution import Solution
from wgocp.simulation import simulate
from wgocp.solver import Solver, solve

# The summary and the picture are made by layers above that of `Solution`, so they join it here.
Solution.__str__ = _display.as_text  # type: ignore[method-assign, assignment]
Solution._repr_pretty_ = _display.pretty  # type: ignore[attr-defined]
Solution._repr_html_ = _display.as_html  # type: ignore[attr-defined]

__all__ = [
    "AccuracyWarning",
    "BiharmonicProblem",
    "Bounds",
    "Circle",
    "Clamped",
    "Clock",
    "Constraint",
    "Control",
    "ControlProblem",
    "ConvectionDiffusion",
    "ConvergenceError",
    "Dirichlet",
    "Disc",
    "Domain",
    "Equation",
    "FormProblem",
    "InfeasibleError",
    "InputError",
    "InteriorPenalty",
    "Neumann",
    "ParametricCurve",
    "Points",
    "Polygon",
    "Polyline",
    "Robin",
    "Schwarz",
    "SimplySupported",
    "Solution",
    "Solver",
    "State",
    "StateAdjoint",
    "Tagged",
    "Time",
    "Tracking",
    "WeakGalerkin",
    "analysis",
    "box",
    "disc",
    "forms",
    "load_results",
    "load_state",
    "plot",
    "polygon",
    "read_mesh",
    "read_problem",
    "read_value",
    "rectangle",
    "save",
    "simulate",
    "solve",
]
