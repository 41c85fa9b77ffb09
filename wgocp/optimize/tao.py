"""The way into TAO, so that its options, monitors and test for convergence apply to every solve.

Our optimisers are generators of steps, which a TAO of the type "python" draws.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from wgocp.core.errors import LinearSolveError
from wgocp.core.lifetime import Context
from wgocp.linalg.matrices import as_vec
from wgocp.linalg.option_errors import blaming_options
from wgocp.linalg.petsc_options import refuse_options
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.program import Step


class Verdict(NamedTuple):
    """How a run ended.

    Attributes:
        residual: That of the optimality conditions. It is infinite if the optimiser broke down.
        failure: Why the last iterate is no solution, or else `None`.
        error: The relative error of the controls, if that has ended the run, or else zero.
    """

    residual: float
    failure: str | None
    error: float = 0.0


class TaoRun:
    """One run of an optimiser, under the user's tolerance and limit. All is collective.

    Attributes:
        tao: The TAO solver, with the user's options.
        tolerance: Its tolerance, which those options may have changed.
        ksp: A Krylov solver for the steps, which has the options' prefix and nothing else yet.
    """

    def __init__(self, tao: PETSc.TAO, ksp: PETSc.KSP) -> None:
        self.tao = tao
        self.ksp = ksp
        self.tolerance: float = tao.getTolerances()[0]

    def draw(
        self,
        steps: Iterator[Step],
        report: Callable[[Step], None],
        suffices: Callable[[Step], bool] | None = None,
    ) -> Verdict:
        """Draw and report an optimiser's steps, until TAO's test stops them or one suffices."""
        context = _Stepping(steps, report, suffices)

        def solve() -> float:
            self.tao.setPythonContext(context)
            with as_vec(np.zeros(1), self.tao.comm) as unused:
                self.tao.solve(unused)
            if context.errors:  # Its traceback holds TAO, so the context must not keep it.
                raise context.errors.pop()
            return context.residual

        return self.judge(solve)

    def judge(self, solve: Callable[[], float]) -> Verdict:
        """Call a function that moves an iterate and returns its residual."""
        try:
            residual = float(solve())
        except LinearSolveError as error:
            return Verdict(math.inf, str(error))
        if residual <= self.tolerance:
            return Verdict(residual, None)
        failure = f"the residual is {residual:.1e}, above the tolerance of {self.tolerance:.1e}"
        return Verdict(residual, failure)


@contextmanager
def open_tao(comm: MPI.Comm, options: SolverOptions) -> Iterator[TaoRun]:
    """Set TAO up for one run, and destroy it afterwards. Collective."""
    is_ours = options.optimizer == "auto"
    if is_ours:
        refuse_options(options.prefix, ["tao_python_type"], "wgocp's optimisers take its place")
    tao = PETSc.TAO().create(comm)
    try:
        tao.setOptionsPrefix(options.prefix or None)
        tao.setType("python" if is_ours else options.optimizer)
        tao.setTolerances(gatol=options.tolerance, grtol=0, gttol=0)
        tao.setMaximumIterations(options.max_iterations)
        ksp = tao.getKSP() if is_ours else PETSc.KSP().create(comm)
        ksp.setOptionsPrefix("wgocp_idle_")  # Only a solver that uses it is to read its options.
        tao.setFromOptions()
        ksp.setOptionsPrefix(options.prefix or None)
        with blaming_options(options.prefix):
            yield TaoRun(tao, ksp)
    finally:
        tao.destroy()


class _Stepping(Context):
    """The context of a Python TAO, whose solve draws the steps of an optimiser."""

    def __init__(
        self,
        steps: Iterator[Step],
        report: Callable[[Step], None],
        suffices: Callable[[Step], bool] | None,
    ) -> None:
        self._steps = steps
        self._report = report
        self._suffices = suffices
        self.residual = math.inf
        self.errors: list[BaseException] = []

    def solve(self, tao: PETSc.TAO) -> None:
        try:
            for number, step in enumerate(self._steps, start=1):
                self.residual = step.residual
                self._report(step)
                tao.setIterationNumber(number)
                tao.monitor(number, step.cost, min(step.residual, PETSc.INFINITY))
                if tao.checkConverged():
                    return
                if self._suffices is not None and self._suffices(step):
                    tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
                    return
        except BaseException as error:  # Passing through PETSc would wrap it in a trace of C calls.
            self.errors.append(error)
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)
