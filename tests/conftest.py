import os
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import gmsh
import pytest

from support.tuned import ALWAYS_FEW, NEVER_FEW, NEVER_REDUCED, tuned
from wgocp.core.parallel import on_root


def pytest_collection_modifyitems(config, items):
    def runs(item):
        return MPI.COMM_WORLD.size == 1 or not item.get_closest_marker("serial")

    config.hook.pytest_deselected(items=[item for item in items if not runs(item)])
    items[:] = filter(runs, items)


@pytest.fixture(autouse=True)
def _one_solve(request, monkeypatch):
    """Most tests are of the discrete problem, and have no use for a second solve."""
    if not request.node.get_closest_marker("measured"):
        for module in ("solver", "adaptivity.mesh_tolerance"):
            monkeypatch.setattr(f"wgocp.{module}.confirmed", lambda outcome, *_: outcome)


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm):
    """An empty folder that all ranks share."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def clean_environment():
    """The environment for a child that starts MPI itself, without this process's MPI settings."""
    launcher = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "MPI_LOCAL")
    permissions = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_rmaps")
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(launcher) or name.startswith(permissions)
    }


@pytest.fixture
def write(comm, folder):
    def write(name, content):
        data = content.encode() if isinstance(content, str) else content
        on_root(comm, lambda: (folder / name).write_bytes(data))
        return folder / name

    return write


@pytest.fixture
def save(comm, folder):
    """Let Gmsh mesh the geometry that a function draws, with some of its `Mesh` options set."""

    def mesh(draw, generate=True, **options):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            draw(gmsh.model, gmsh.model.occ)
            if generate:
                gmsh.model.mesh.generate(3)
            gmsh.write(str(folder / "drawn.msh"))
        finally:
            gmsh.finalize()
        return folder / "drawn.msh"

    return lambda draw, **options: on_root(comm, lambda: mesh(draw, **options))


@pytest.fixture(params=["dense", "low rank", "factored"])
def each_solver(request):
    """A function like `wgocp.solve`, for which one solver of listed controls runs where it can."""
    groups = {"dense": ALWAYS_FEW, "low rank": NEVER_FEW, "factored": NEVER_REDUCED}
    return tuned(**groups[request.param])
