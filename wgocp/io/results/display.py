"""How a solution shows itself to `print` and in a notebook.

Nothing here waits for another rank, since users print on one rank alone.
"""

import base64
import html
from typing import Any

from wgocp.io.results.summary import lay_out, summarize
from wgocp.plotting.picture import plot
from wgocp.results.form_solution import FormSolution
from wgocp.results.solution import Solution

_NOT_CONVERGED = "NOT CONVERGED: this is the last iterate, not a solution."


def as_text(solution: Solution) -> str:
    """Return the summary, as the command prints it, with the warnings in place of the files."""
    is_of_forms = isinstance(solution, FormSolution)
    controls = dict.fromkeys(solution.controls) if is_of_forms else solution.problem.named_controls
    warnings = [("Warning", text) for text in solution.warnings]
    text = lay_out(summarize(solution), controls, f"{len(controls)} listed", warnings)
    return text if solution.converged else f"{_NOT_CONVERGED}\n{text}"


def pretty(solution: Solution, printer: Any, _cycle: bool) -> None:
    """Give the summary to IPython's printer of plain text."""
    printer.text(as_text(solution))


def as_html(solution: Solution) -> str:
    """Return the summary and, unless several ranks would have to draw it, the picture."""
    page = f'<pre style="white-space: pre-wrap">{html.escape(as_text(solution))}</pre>'
    if solution.state.function_space.mesh.comm.size > 1:
        return page
    figure: Any = plot(solution)
    source = f"data:image/png;base64,{base64.b64encode(figure._repr_png_()).decode()}"
    return f'{page}<img src="{source}" alt="The state, the controls and the contact set">'
