"""SciPy's special functions, without the third of a second that loading them takes.

Likewise, other modules import `scipy` alone, which loads each of its parts on first use.
"""

from collections.abc import Callable

import numpy.typing as npt
import scipy


def special(name: str) -> Callable[..., npt.NDArray]:
    """Return a function of `scipy.special`, which is loaded when it is first called."""
    return lambda *arguments: getattr(scipy.special, name)(*arguments)
