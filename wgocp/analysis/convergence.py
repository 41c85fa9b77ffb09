"""Tables of figures against the mesh size, with their observed orders."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

from wgocp.core.checks import positive_number
from wgocp.core.errors import InputError


def convergence_table(sizes: Sequence[float], columns: Mapping[str, Sequence[float | None]]) -> str:
    """Lay out figures against the mesh size, with their observed orders of convergence.

    The order between two rows, with the figures e₁ and e₂ at the sizes h₁ and h₂, is
    log(e₂/e₁) / log(h₂/h₁). It is left blank if a figure is missing, zero or not finite, or if the
    two differ in sign.

    Args:
        sizes: The mesh size h of each row.
        columns: Maps each heading to its figures, such as errors. There is one for each size, or
            `None` where it is missing.

    Returns:
        A Markdown table, whose columns line up as plain text too. The sizes come first, and each
        column of figures is followed by that of its orders.

    Raises:
        InputError: If the sizes are not positive and distinct, or a column has another length.
    """
    sizes = [positive_number(size, "Each mesh size") for size in sizes]
    if len(set(sizes)) < len(sizes):
        raise InputError(f"The mesh sizes must differ from each other, unlike {sizes}.")
    table = [["h", *map(_spell_size, sizes)]]
    for heading, figures in columns.items():
        if len(figures) != len(sizes):
            raise InputError(f"{heading!r} has {len(figures)} figures for {len(sizes)} mesh sizes.")
        rows = [(math.nan, None), *zip(sizes, figures, strict=True)]
        table.append([heading, *("" if figure is None else f"{figure:.3e}" for figure in figures)])
        table.append(["order", *(_order(*before, *row) for before, row in pairwise(rows))])
    return markdown(table)


def markdown(columns: Sequence[Sequence[str]]) -> str:
    """Lay out columns that start with their headings, so that they line up as plain text too."""
    padded = []
    for heading, *cells in columns:
        width = max(2, *map(len, [heading, *cells]))
        padded.append([cell.rjust(width) for cell in [heading, ":".rjust(width, "-"), *cells]])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*padded, strict=True))


def _order(size_before: float, before: float | None, size: float, figure: float | None) -> str:
    if not before or not figure or not 0 < figure / before < math.inf:
        return ""
    return f"{math.log(figure / before) / math.log(size / size_before):z.2f}"


def _spell_size(size: float) -> str:
    return f"1/{1 / size:.0f}" if size < 1 and (1 / size).is_integer() else f"{size:.4g}"
