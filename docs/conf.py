"""Sphinx's settings for the manual, which `make docs` builds."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "wgocp"
copyright = author = "The wgocp developers"
release = installed_version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "demo_pages",
    "public_names",
]

# The pages keep to the Markdown that a repository's viewer shows too.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes alone: the quotes in docstrings are those of strings.
mathjax3_config = {"output": {"displayOverflow": "scale", "linebreaks": {"inline": False}}}

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
# Many annotations are private aliases. The docstrings say in words what each argument takes.
autodoc_typehints = "none"
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"wgocp {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
