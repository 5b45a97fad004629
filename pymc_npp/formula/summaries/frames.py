"""Give published summaries a frame, so that their arms and visits are read as any study's are."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from pymc_npp.borrowing.earlier.source import Earlier
from pymc_npp.formula.request import Request
from pymc_npp.formula.studies.frames import StudyFrame
from pymc_npp.formula.summaries.kind import Published


def history_frame(request: Request, history: Any, name: str, title: str) -> StudyFrame:
    """Of a frame of patients, a published summary, or a list of summaries."""
    if isinstance(history, Mapping):
        raise TypeError(
            f"In place of {name}, there is a dict. Put all studies in one, as in "
            "{**papers, 'registry': registry}, with a frame or a published summary for each."
        )
    if isinstance(history, Earlier):
        raise TypeError(
            f"An earlier posterior cannot be {name} of a formula. Leave it out, and give it to "
            "borrow with the model that you then get."
        )
    if not isinstance(history, Published | list | tuple):
        return StudyFrame.of(history, name, title)
    summaries = tuple(_flattened(history))
    if not summaries or not all(isinstance(each, Published) for each in summaries):
        raise TypeError(
            f"A list is one study's published summaries, and {name} is not that. Give several "
            "studies as a dict, by their labels."
        )
    rows = [_row(each, request.treatment, name) for each in summaries]
    frame = pd.DataFrame(rows, index=range(len(rows)), dtype=object)
    return StudyFrame(frame, name, title, summaries=summaries)


def _flattened(history: Any) -> Iterator[Any]:
    if isinstance(history, list | tuple):
        for part in history:
            yield from _flattened(part)
    else:
        yield history


def _row(summary: Published, treatment: str | None, name: str) -> dict[str, Any]:
    row = dict(summary.cells)
    if treatment is None:
        if summary.arm is not None or not summary.is_of_an_arm:
            raise ValueError(
                f"In {name}, {summary.words} needs arms. Pass their column as treatment=."
            )
    elif treatment in row and (pd.isna(row[treatment]) or row[treatment] == ""):
        raise ValueError(f"In {name}, {summary.words} has no {treatment!r}. Give each row an arm.")
    elif summary.is_of_an_arm and summary.arm is not None:
        row[treatment] = summary.arm
    return row
