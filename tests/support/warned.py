"""Marks for a test that draws a warning on purpose. Any other warning is an error.

Each mark lets one message pass, in one test. A test that is about a warning uses `pytest.warns`.
"""

import pytest


def allowing(start):
    """Return a mark for the warning whose text begins as this regular expression, with no colon."""
    return pytest.mark.filterwarnings(f"ignore:{start}:UserWarning")


coarse_mesh = allowing("The mesh is too coarse")
long_steps = allowing("The time steps are too long")
overshoot = allowing("The state passes a bound by")
inexact_elimination = allowing("The (weak-galerkin|interior-penalty) result is not accurate")
thin_layers = allowing("The (reaction|convection).* outweighs the diffusion")
