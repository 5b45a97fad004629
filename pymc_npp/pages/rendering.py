"""Fill a template, with everything escaped."""

import base64
import io
import numbers
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure


class Table(NamedTuple):
    corner: str
    columns: list[str]
    rows: list[tuple[str, list[tuple[str, bool]]]]  # each cell says whether it is a number


def _cell(value: Any) -> tuple[str, bool]:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no", False
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return "unknown", True
    if isinstance(value, numbers.Real):
        number = float(value)
        whole = number.is_integer() and abs(number) < 1e9
        return f"{number:,.0f}" if whole else f"{number:,.1f}" if 100 <= abs(
            number
        ) < 1e9 else f"{number:.4g}", True
    return str(value), False


def table(frame: pd.DataFrame) -> Table:
    rows = zip(frame.index, frame.astype(object).to_numpy(), strict=True)
    return Table(
        str(frame.index.name or ""),
        [str(column) for column in frame.columns],
        [(str(label), list(map(_cell, values))) for label, values in rows],
    )


def with_errors(frame: pd.DataFrame) -> pd.DataFrame:
    """Join each column to its Monte Carlo error, and round it to match."""

    def joined(value: float, error: float) -> Any:
        if not (error > 0 and np.isfinite(error) and np.isfinite(value)):
            return value
        digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 4))
        return f"{value:.{digits}f} ± {error:.{digits}f}" if error >= 5e-5 else value

    errors = [column for column in frame if str(column).endswith("_mcse")]
    merged = {c[:-5]: list(map(joined, frame[c[:-5]], frame[c])) for c in errors if c[:-5] in frame}
    return frame.drop(columns=errors).assign(**merged)


def picture(draw: Callable[[Any], Any], heights: list[float], width: float = 6.8) -> str:
    """Draw on stacked axes, or on one, apart from pyplot's figures. Returns a data URL."""
    figure = Figure(figsize=(width, sum(heights) + 0.6), layout="constrained")
    draw(figure.subplots(len(heights), sharex=True, height_ratios=heights))
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pymc_npp.pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"table": table, "with_errors": with_errors}
    return environment


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(**context)
