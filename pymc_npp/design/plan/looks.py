"""Which current data each analysis of a trial sees."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Model
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.subset import RowsRV
from pymc_npp.model.reading.history import full_name
from pymc_npp.model.reading.observed import Observation
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.sources import Rows, parse_source

# From the name of each current variable or Potential to the entries that have arrived.
Seen = dict[str, Array]


def current_parts(borrowing: Borrowing) -> dict[str, Observation]:
    return {found.name: found for found in borrowing.parts}


def everything(borrowing: Borrowing) -> Seen:
    return {found.name: np.arange(len(found.entry_rows)) for found in borrowing.parts}


def patients_in(borrowing: Borrowing, seen: Seen) -> float:
    """The number of patients in the data seen, or NaN if they cannot be counted."""
    if (counts := borrowing.current_patients()) is None:
        return np.nan
    by_name = {found.name: c for found, c in zip(borrowing.parts, counts, strict=True)}
    return float(sum(by_name[name][at].sum() for name, at in seen.items()))


def read_seen(model: Model, borrowing: Borrowing, source: Any, what: str) -> Seen:
    """Read a name, `rows(...)` or a list of those."""
    if isinstance(source, list | tuple) and not source:
        raise ValueError(f"{what} is empty. Name the data that arrive before it.")
    parts = current_parts(borrowing)
    seen: Seen = {}
    for part in parse_source(source):
        name = full_name(model, part.name)
        found = parts.get(name)
        if found is None:
            historical = {term.potential.name for term in borrowing.terms}
            problem = "historical" if name in historical else "not current data"
            raise ValueError(
                f"{what} names {part.name!r}, which is {problem}. Choose from: {listed(parts)}."
            )
        entries = _entries(found, part, what)
        _require_new(seen, {found.name: entries}, what)
        seen = _union(seen, {found.name: entries})
    return seen


def _entries(found: Observation, part: Rows, what: str) -> Array:
    """The entries of a variable's log likelihood that belong to some of its rows."""
    rows = found.entry_rows
    if part.weights is not None:
        raise ValueError(
            f"{what} has weights, which apply to historical rows only. Leave them out."
        )
    mask = np.ones(found.row_count, dtype=bool) if part.mask is None else part.mask
    is_stacked = found.dist is not None and isinstance(found.dist.owner.op, RowsRV)
    if is_stacked and len(mask) != found.row_count:
        # A mask may be written for the stacked table, as the history's was.
        current, stacked = map(value_of, found.dist.owner.inputs[1:3])
        if len(mask) == len(stacked):
            if np.delete(mask, current).any():
                raise ValueError(
                    f"{what} marks historical rows of {found.name!r}. Mark current ones only."
                )
            mask = mask[current]
    if len(mask) != found.row_count:
        raise ValueError(
            f"{what} has a mask of {len(mask)} rows, but {found.name!r} has {found.row_count} "
            "current ones. Give one flag for each."
        )
    if not mask[rows].any():
        raise ValueError(f"{what} is empty: its rows of {found.name!r} hold no outcome.")
    return np.flatnonzero(mask[rows])


def _require_new(seen: Seen, arriving: Seen, what: str) -> None:
    for name, entries in arriving.items():
        if len(np.intersect1d(seen.get(name, []), entries)):
            raise ValueError(
                f"{what} overlaps data of {name!r} that have already arrived. List only what is "
                "new. For more follow-up of the same patients, let simulate return a list with "
                "the data of each analysis."
            )


def _union(seen: Seen, arriving: Seen) -> Seen:
    return seen | {name: np.union1d(seen.get(name, new), new) for name, new in arriving.items()}


def _count(seen: Seen) -> int:
    return sum(len(entries) for entries in seen.values())


def read_looks(
    model: Model, borrowing: Borrowing, looks: Sequence[Any] | None, versions: int | None
) -> list[Seen]:
    """Return all that each analysis sees. `versions` counts the data sets that simulate gives."""
    final = everything(borrowing)
    if looks is None:
        return [final] * (versions or 1)
    if not isinstance(looks, list | tuple):
        raise TypeError(
            "looks must be a list, with the data that arrive before each interim analysis."
        )
    if any(isinstance(look, float) for look in looks):
        raise ValueError(
            "Looks as shares need a model made from npp.planned. For any other, name the data that "
            "arrive before each look."
        )
    if versions not in (None, len(looks) + 1):
        raise ValueError(
            f"simulate returned {versions} data sets, but there are {len(looks) + 1} analyses: one "
            "for each look, and the final one. Return one for each."
        )
    stages: list[Seen] = [{}]
    for number, look in enumerate(looks, 1):
        arriving = read_seen(model, borrowing, look, f"Look {number}")
        if versions is None:
            _require_new(stages[-1], arriving, f"Look {number}")
        stages.append(_union(stages[-1], arriving))
    if versions is None and _count(stages[-1]) == _count(final):
        raise ValueError(
            "The looks leave the final analysis empty of new data. List only the interim "
            "analyses; the final one sees everything."
        )
    return [*stages[1:], final]
