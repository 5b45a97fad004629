"""The parts of a report's page, in the order of a study report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# The chapter of each place at which a section can stand.
CHAPTERS = {
    "question": "The question",
    "patients": "The patients",
    "arms": "The result",
    "result": "The result",
    "borrowed": "What was borrowed",
    "trust": "How far the result can be trusted",
    "record": "The record",
}


@dataclass(frozen=True, eq=False)
class Picture:
    """One that is drawn only when it is wanted. `draw` takes its panels."""

    name: str
    caption: str
    draw: Callable[[Sequence[Axes]], Any]
    heights: Sequence[float]  # of each row of panels, in inches
    columns: int = 1
    shares_x: bool = True
    table: pd.DataFrame | None = None  # of any numbers that are printed in it

    def panels_in(self, figure: Figure) -> tuple[Axes, ...]:
        shares_x: Any = "col" if self.shares_x else False
        grid = figure.subplots(
            len(self.heights),
            self.columns,
            sharex=shares_x,
            height_ratios=self.heights,
            squeeze=False,
        )
        return tuple(grid.flat)

    def __repr__(self) -> str:
        return f"<picture {self.name!r}: {self.caption}>"


class Section(NamedTuple):
    place: str
    title: str
    parts: Sequence[Any]  # texts, DataFrames, Pictures and Figures
    has_errors: bool = False  # whether its tables print their Monte Carlo errors
