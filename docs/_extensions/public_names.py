"""Links from the public names in the text to the reference, and a check that none is missing.

Inline code that starts with `wgocp.` or with a public class becomes a cross-reference. So a name
that the reference lacks fails the build, while the pages stay plain Markdown.
"""

import dataclasses
import inspect
import re
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.transforms import SphinxTransform
from sphinx.util import logging

import wgocp

_CLASSES = "|".join(name for name in wgocp.__all__ if name[0].isupper())
_NAME = re.compile(rf"(?:wgocp\.(\w+(?:\.\w+)*)|((?:{_CLASSES})(?:\.\w+)?))(?:[(\[].*)?", re.S)


class _LinkNames(SphinxTransform):
    default_priority = 700

    def apply(self, **_: Any) -> None:
        for literal in list(self.document.findall(nodes.literal)):
            match = _NAME.fullmatch(literal.astext())
            if match and not isinstance(literal.parent, nodes.reference | pending_xref):
                target = f"wgocp.{match[1] or match[2]}"
                link = pending_xref(refdomain="py", reftype="obj", reftarget=target, refwarn=True)
                literal.replace_self(link)
                link += literal


def _check_reference(app: Sphinx, environment: BuildEnvironment) -> None:
    """Warn of each public name that the reference lacks."""
    documented = environment.domains["py"].objects
    for module in (wgocp, wgocp.analysis):
        for name in module.__all__:
            if (full := f"{module.__name__}.{name}") not in documented:
                logging.getLogger(__name__).warning("The reference lacks %s.", full)


def _show_defaults(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, signature: str | None, returns: Any
) -> tuple[str | None, Any]:
    """Write out the defaults of a dataclass that would show as `<factory>` or `<function …>`."""
    if signature and dataclasses.is_dataclass(obj):
        for field in dataclasses.fields(obj):
            if field.default_factory is not dataclasses.MISSING:
                default = f"{field.default_factory.__name__}()"
            elif inspect.isfunction(field.default):
                default = f"{field.default.__module__.partition('.')[0]}.{field.default.__name__}"
            else:
                continue
            signature = re.sub(rf"\b{field.name}=<.*?>", f"{field.name}={default}", signature)
    return signature, returns


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.add_transform(_LinkNames)
    app.connect("autodoc-process-signature", _show_defaults)
    app.connect("env-check-consistency", _check_reference)
