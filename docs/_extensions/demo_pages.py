"""A page for each demo, made of its docstring, its pictures and its code, and a gallery of all."""

import ast
import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

_DOCS = Path(__file__).parents[1]
_DEMOS = {
    path.stem.removeprefix("demo_"): path for path in sorted(_DOCS.parent.glob("demos/demo_*.py"))
}


def _read(name: str) -> tuple[str, str, str]:
    """Return the title, the prose and the code of a demo."""
    source = _DEMOS[name].read_text()
    module = ast.parse(source)
    title, _, prose = (ast.get_docstring(module) or "").partition("\n")
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :])
    return title.rstrip("."), prose.strip(), code.strip()


def _page(name: str) -> str:
    title, prose, code = _read(name)
    images = _DOCS / "images"
    others = [path.stem for path in sorted(images.glob(f"{name}_*.png")) if path.stem not in _DEMOS]
    file = _DEMOS[name].name
    parts = [
        f"# {title}",
        prose,
        *(f"![What {file} draws](../images/{stem}.png)" for stem in (name, *others)),
        f"Download {{download}}`{file} <../../demos/{file}>`, and run it with `python {file}` or "
        f"`mpirun -n 2 python {file}`.",
        f"```python\n{code}\n```",
    ]
    return "\n\n".join(parts) + "\n"


def _write_pages(app: Sphinx) -> None:
    folder = _DOCS / "demos"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name in _DEMOS:
        (folder / f"{name}.md").write_text(_page(name))


def _link_pages(app: Sphinx, docname: str, source: list[str]) -> None:
    """Lead each link to a demo's file to its page, and add the gallery to the list of demos."""
    link = r"\]\(\.\./demos/demo_(\w+)\.py\)"
    if docname == "demos":
        listed = [name for name in re.findall(link, source[0]) if name in _DEMOS]
        tiles = "\n\n".join(
            f"[![](images/{name}.png){_read(name)[0]}](demos/{name}.md)" for name in listed
        )
        pages = "\n".join(f"demos/{name}" for name in listed)  # Sphinx warns of any that is not.
        source[0] += f"\n## Gallery\n\n```{{container}} gallery\n{tiles}\n```\n"
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"
    source[0] = re.sub(link, r"](demos/\1.md)", source[0])


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _link_pages)
