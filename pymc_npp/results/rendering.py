"""Fill a template, with everything escaped."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from pymc_npp.basics.digits import percent, shown_table
from pymc_npp.basics.process import SharedSetting
from pymc_npp.results.chapters import Picture
from pymc_npp.results.display import row_label

_NUMBER = r"[-+.,\de]*|not run"  # a column of such texts is aligned as numbers are


class Table(NamedTuple):
    corner: list[str]  # over each level of the rows' labels
    columns: list[str]
    rows: list[tuple[list[str], list[tuple[str, bool]]]]  # each cell says whether it is a number


def table(frame: pd.DataFrame, has_errors: bool = True) -> Table:
    texts = shown_table(frame, "unknown", with_errors=has_errors)
    is_number = [
        frame[column].dtype.kind in "iuf" or all(texts[column].str.fullmatch(_NUMBER))
        for column in texts
    ]
    rows = zip(_labels(frame.index), texts.to_numpy(), strict=True)
    return Table(
        [str(name or "") for name in frame.index.names],
        [str(column) for column in texts.columns],
        [(labels, list(zip(cells, is_number, strict=True))) for labels, cells in rows],
    )


def _labels(index: pd.Index) -> Iterator[list[str]]:
    """Those of each row. An outer one is given only where it changes."""
    if index.nlevels == 1:
        yield from ([row_label(key)] for key in index)
        return
    above: tuple[Any, ...] = ()
    for key in index:
        is_repeated = [key[: k + 1] == above[: k + 1] for k in range(len(key) - 1)] + [False]
        yield ["" if flag else str(label) for label, flag in zip(key, is_repeated, strict=True)]
        above = key


@SharedSetting
@contextmanager
def _text_as_text() -> Iterator[None]:
    """Leave an SVG's text to the browser, whose fonts cover more scripts than matplotlib's."""
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def picture(draw: Callable[[Any], Any], heights: list[float], shares_x: bool = True) -> str:
    """Draw on stacked axes, or on one, apart from pyplot's figures."""
    figure = Figure(figsize=(6.8, sum(heights) + 0.6), layout="constrained")
    draw(figure.subplots(len(heights), sharex=shares_x, height_ratios=heights))
    return data_url(figure)


def caption(part: Picture | Figure) -> str:
    return part.caption if isinstance(part, Picture) else str(part.get_label())


def data_url(figure: Picture | Figure) -> str:
    if isinstance(figure, Picture):
        wanted = figure
        figure = Figure(figsize=(6.8, sum(wanted.heights) + 0.6), layout="constrained")
        wanted.draw(wanted.panels_in(figure))
    buffer = io.BytesIO()
    with _text_as_text.held():
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pymc_npp.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {each.__name__: each for each in (table, percent, data_url, caption)}
    environment.tests["table"] = lambda part: isinstance(part, pd.DataFrame)
    return environment


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(**context)
