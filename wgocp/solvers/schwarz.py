"""Additive Schwarz through PCASM, with one level or two."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from wgocp.solvers.level import Level
from wgocp.solvers.linalg import Array, total
from wgocp.solvers.multigrid import galerkin_levels
from wgocp.solvers.options import Schwarz
from wgocp.solvers.splines import Nodes, spline_prolongations
from wgocp.solvers.subdomains import Cells, subdomain_unknowns


class AdditiveSchwarz:
    """The sum of exact solves on the subdomains, and on a coarse space if there are two levels.

    The coarse space is the quadratic splines on a grid half as wide as a subdomain.

    Attributes:
        subdomains: The unknowns of each of this rank's subdomains.
    """

    def __init__(self, choice: Schwarz, cells: Cells, nodes: Nodes) -> None:
        self.subdomains = subdomain_unknowns(cells, choice)
        self._prolongations = []
        if choice.two_level:
            width = (total(cells.comm, cells.volumes) / choice.subdomains) ** (1 / nodes.x.shape[1])
            self._prolongations = spline_prolongations(nodes, width / 2, most=1, fewest=0)

    def __call__(self, pc: PETSc.PC, level: Level, penalty: Array) -> None:
        """Make `pc` this preconditioner. Collective."""
        if self._prolongations:
            two_levels = Level(level.comm, level.plain(), self._prolongations, level.stiffness)
            (smoother,) = galerkin_levels(pc, two_levels, penalty)
            two_levels.plain()
            level.penalised(penalty)
            pc.setMGType(PETSc.PC.MGType.ADDITIVE)
            smoother.setType("preonly")
            pc = smoother.pc
        if pc.getType() != "asm":
            self._use_subdomains(pc)

    def _use_subdomains(self, pc: PETSc.PC) -> None:
        sets = [
            PETSc.IS().createGeneral(unknowns.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            for unknowns in self.subdomains or [np.empty(0)]  # PCASM wants one on every rank.
        ]
        pc.setType("asm")
        pc.setASMType(PETSc.PC.ASMType.BASIC)
        pc.setASMLocalSubdomains(len(sets), sets)
        pc.setFromOptions()
        pc.setUp()
        for solver in pc.getASMSubKSP():
            solver.pc.setType("cholesky")
            solver.pc.setFactorOrdering("nd")
            solver.setFromOptions()
