"""The paper's Table 3: condition numbers of the plate's matrix A, and of BA.

B is additive Schwarz through PCASM, on the four quadrants of (−½, ½)², each widened by δ. The table
is made twice. The paper defines σ = ¼ in the stabiliser, and subdomains that drop the unknowns on
their inner boundary. Its printed figures fit σ = 1, and subdomains that keep them.
"""

from mpi4py import MPI  # noqa: F401

from harness import Demo, Figures, Panel

import wgocp
from wgocp.analysis import condition_number, convergence_table

VARIANTS = {"σ = 1, closed": (1.0, True), "σ = ¼, open": (0.25, False)}
OVERLAPS = {"κ(A)": 0, "κ(BA), δ = h": 1, "κ(BA), δ = 2h": 2}
PAPER: dict[str, Figures] = {  # From h = 1/4 to 1/64.
    "κ(A)": [5.61e2, 9.77e3, 1.65e5, 2.68e6, 4.30e7],
    "κ(BA), δ = h": [5.08, 24.8, 140, 987, 7.52e3],
    "κ(BA), δ = 2h": [None, 9.62, 42.6, 263, 1.93e3],
}


def kappa(n: int, overlap: int, sigma: float, closed: bool) -> float | None:
    """Return a condition number on n × n squares. An overlap of zero stands for no B at all."""
    if 2 * overlap >= n:  # Each subdomain would reach across the square.
        return None
    plate = wgocp.BiharmonicProblem(wgocp.rectangle([[-0.5, -0.5], [0.5, 0.5]], [n, n]), load=0.0)
    schwarz = wgocp.Schwarz(subdomains=4, overlap=overlap, closed=closed) if overlap else None
    return condition_number(plate, method=wgocp.WeakGalerkin(sigma), preconditioner=schwarz)


demo = Demo(__file__, __doc__)
meshes = [4, 8, 16, 32, 64][: demo.choose(3, 4, 5)]
sizes = [1 / n for n in meshes]

results, panels = {}, []
for title, overlap in OVERLAPS.items():
    results[title] = ours = {
        name: [kappa(n, overlap, *variant) for n in meshes] for name, variant in VARIANTS.items()
    }
    papers = {"paper": PAPER[title][: len(meshes)]}
    demo.say(title, convergence_table(sizes, {**papers, **ours}))  # Order −4 is growth like h⁻⁴.
    panels.append(Panel(title, "$h$", sizes, ours, papers))

demo.save(results)
demo.plot(*panels)
