"""The versions of wgocp and of the libraries that it runs on."""

import ctypes
from collections.abc import Sequence
from importlib.metadata import version

from mpi4py import MPI

import dolfinx
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

_BLAS_NAMES = {"openblas": "OpenBLAS", "flexiblas": "FlexiBLAS", "blis": "BLIS", "mkl": "MKL"}


def versions() -> str:
    """Return a line for each, which begins with its name."""
    vendor, release = MPI.get_vendor()
    return (
        f"wgocp {version('wgocp')}\n"
        f"DOLFINx {dolfinx.__version__}\n"
        f"PETSc {_dotted(PETSc.Sys.getVersion())}\n"
        f"MPI {_dotted(MPI.Get_version())} ({vendor} {_dotted(release)})\n"
        f"BLAS {_blas()}"
    )


def _blas() -> str:
    """Describe the BLAS that PETSc and MUMPS call. NumPy and SciPy may each bring another."""
    called = _address_of_dgemm(PETSc.__file__)
    for library in ThreadpoolController().select(user_api="blas").info():
        if called and _address_of_dgemm(library["filepath"]) == called:
            name = _BLAS_NAMES.get(library["internal_api"], library["internal_api"])
            kernels = library.get("architecture")
            return f"{name} {library['version']}" + (f" ({kernels} kernels)" if kernels else "")
    return f"unknown (none of {', '.join(_BLAS_NAMES.values())})"


def _address_of_dgemm(path: str) -> int | None:
    """Look for the product of matrices in a library and in those that it links to."""
    return ctypes.cast(getattr(ctypes.CDLL(path), "dgemm_", 0), ctypes.c_void_p).value


def _dotted(numbers: Sequence[int]) -> str:
    return ".".join(map(str, numbers))
