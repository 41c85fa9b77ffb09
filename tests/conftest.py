import os
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest


def pytest_collection_modifyitems(config, items):
    # Memory is measured first. In the heap that other tests leave, a small block can pin a page.
    items.sort(key=lambda item: item.path.name != "test_resources.py")
    if MPI.COMM_WORLD.size > 1:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("serial")])
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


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
