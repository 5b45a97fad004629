"""Show headed paragraphs and tables, in a terminal and in a notebook."""

import html
import textwrap
from typing import Any

import pandas as pd

from pymc_npp.basics.digits import shown_table

Sections = list[tuple[str, list[Any]]]  # titles, each with its texts and tables


def row_label(key: Any) -> str:
    """The key of a table's row, which is a tuple if the index has several levels."""
    return ": ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def element_names(name: str, table: pd.DataFrame) -> list[str]:
    """For the rows of one variable's table, as in "beta[age]"."""
    if not isinstance(table.index, pd.MultiIndex):
        return [name]
    return [f"{name}[{', '.join(map(str, key))}]" for key in table.index]


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    return shown_table(table, "-", with_errors=False)


class Shown:
    """Makes both the text and the HTML of a result from its `_sections`."""

    def _sections(self) -> Sections:
        raise NotImplementedError

    def __repr__(self) -> str:
        blocks = []
        for title, parts in self._sections():
            texts = [
                textwrap.fill(part, 86) if isinstance(part, str) else _as_text(part).to_string()
                for part in parts
                if len(part)
            ]
            blocks.append("\n".join([title, textwrap.indent("\n".join(texts), "  ")]))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        blocks = []
        for title, parts in self._sections():
            blocks.append(f"<h4>{html.escape(title)}</h4>")
            blocks += [
                f"<p>{html.escape(part)}</p>"
                if isinstance(part, str)
                else _as_text(part).to_html(border=0)
                for part in parts
                if len(part)
            ]
        # The classes keep notebooks from reading $ in a label as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'
