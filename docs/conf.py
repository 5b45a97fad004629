"""Sphinx's settings. The site needs no network, to build or to read."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import pymc_npp

ROOT = Path(__file__).resolve().parents[1]
_EXAMPLE = re.compile(r"^\[The code\]\(\.\./(examples/\w+\.py)\)$", re.MULTILINE)

project, release, copyright = "pymc_npp", pymc_npp.__version__, "The pymc_npp developers"
extensions = ["myst_parser", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, napoleon_use_ivar = "code", "none", True
templates_path = exclude_patterns = ["_templates"]
html_theme, html_title, html_math_renderer = "sphinx_book_theme", project, "mathml"
html_theme_options: dict[str, Any] = {"navbar_persistent": []}  # the sidebar has the search


def _inline_code(app: Any, name: str, source: list[str]) -> None:
    def code(link: re.Match[str]) -> str:
        return f"```python\n{(ROOT / link[1]).read_text(encoding='utf-8')}```"

    source[0] = _EXAMPLE.sub(code, source[0]).replace("](../CHANGELOG.md", "](changelog.md")


def _mathml(translator: Any, node: Any) -> None:
    """Browsers typeset MathML by themselves."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("source-read", _inline_code)
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
