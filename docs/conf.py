"""Sphinx's settings for `make docs`."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.ext.napoleon.docstring import GoogleDocstring

import jaxopt_nsg

project = "jaxopt-nsg"
version = release = jaxopt_nsg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"

add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "literal"
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_math_renderer = "mathml"

PAIRED = {"l": r"\left", "r": r"\right"}


def write_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers render MathML themselves, so the manual needs no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    # Unless they are marked as a pair, bars are spaced like operators.
    latex = re.sub(r"\\(l|r)([vV]ert)", lambda bar: PAIRED[bar[1]] + bar[0], node.astext())
    formula = convert(latex, display="block" if is_block else "inline")
    if unknown := re.findall(r"\\[a-zA-Z]+", formula):
        raise ValueError(f"latex2mathml does not know {unknown[0]}, in {node.astext()}")
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def read_docstring(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Unlike the extension Napoleon, this does not take the words before a colon for an attribute's type."""
    # Outside examples, backticks and emphasis, bars and stars are mathematics and not markup.
    escape = lambda match: match[0] if len(match[0]) > 1 else "\\" + match[0]
    text = re.sub(r"(?m)^ *>>> .*(?:\n *\S.*)*|`[^`]*`|\*\w+\*|[|*]", escape, "\n".join(lines))
    lines[:] = [*GoogleDocstring(text).lines(), ""]


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-docstring", read_docstring)
