"""How users say which data are historical."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed, require_distinct
from pymc_npp.basics.types import Array, Graph, Model

_WRAP_THE_FIT = "To borrow from the draws of an earlier fit, pass npp.earlier(idata) as the source."


@dataclass(frozen=True, eq=False)
class Rows:
    """Part of an observed variable. Made by `rows`."""

    name: str
    mask: Array | None = None
    weights: Array | None = None  # one for each row of the variable


class StandIn(NamedTuple):
    log_likelihood: Graph  # one number
    record: Any  # of how it was made


# From some parameters, to all that their prior involves, and the Potentials that shape it.
PriorOf = Callable[[list[Graph]], tuple[list[Graph], list[Graph]]]


class Summary(ABC):
    """A history whose data are not in the model, so that it brings a likelihood of its own."""

    name: ClassVar[str]  # of its term in a borrowing model

    @abstractmethod
    def stand_in(self, model: Model, label: Hashable | None, prior_of: PriorOf) -> StandIn:
        """Write that likelihood of a model's free variables. The model is not changed."""


Source = str | Rows | Summary | Sequence[str | Rows | Summary]
Historical = Source | Mapping[Any, Source]


def rows(name: str, mask: Any, *, weights: Any = None) -> Rows:
    """Mark some rows of a variable as historical, for data stacked in one table.

    Parameters
    ----------
    name : str
        An observed variable, or a Potential with an entry for each row.
    mask : array_like of bool
        True for the historical rows. It is matched by position; a pandas index is ignored.
    weights : array_like, optional
        Multiply each row's log likelihood. Give one for every row, or for every marked row.

    Returns
    -------
    Rows

    Examples
    --------
    >>> import pymc_npp as npp
    >>> history = npp.rows("y", [True, True, False], weights=[1.0, 0.5])
    """
    if not isinstance(name, str):
        raise TypeError(f"rows takes the variable's name, such as 'y', not {type(name).__name__}.")
    flags = np.array(mask)
    if flags.dtype == object and all(isinstance(flag, bool | np.bool_) for flag in flags.flat):
        flags = flags.astype(bool)
    if flags.dtype != bool or flags.ndim != 1 or np.ma.is_masked(mask):
        raise ValueError(
            f"The mask for {name!r} must hold one True or False for each row, with none missing, "
            f"such as data['study'] == 'old'; this one is {flags.dtype} of shape {flags.shape}."
        )
    if not flags.any():
        raise ValueError(f"The mask for {name!r} marks no row. Mark the historical rows True.")
    if weights is None:
        return Rows(name, flags)
    given = as_floats(weights, f"The weights for {name!r}")
    if given.shape not in ((), flags.shape, (flags.sum(),)):
        raise ValueError(
            f"The weights for {name!r} have shape {given.shape}. Give one for each of its "
            f"{len(flags)} rows, or for each of the {flags.sum()} marked rows."
        )
    every_row = np.zeros(len(flags))
    every_row[flags] = given[flags] if given.shape == flags.shape else given
    check_weights(name, every_row)
    return Rows(name, flags, every_row)


def rows_by(name: str, study: Any, *, current: Any, weights: Any = None) -> dict[Any, Rows]:
    """Make one source for each value of a study column, except the current study's.

    Parameters
    ----------
    name : str
        The observed variable that holds all the studies.
    study : array_like
        The study of each row. Sources come in the order of its categories, if it has any,
        and otherwise in order of first appearance.
    current : value or list of values
        The current study. Pass ``[]`` if every row is historical.
    weights : array_like, optional
        One for every row, as in `rows`.

    Returns
    -------
    dict of Rows

    Examples
    --------
    >>> import pymc_npp as npp
    >>> list(npp.rows_by("y", ["a", "a", "b", "new"], current="new"))
    ['a', 'b']
    """
    is_labelled = isinstance(study, pd.Series | pd.Categorical)
    column = pd.Series(study if is_labelled else np.asarray(study))
    if column.isna().any():
        raise ValueError(
            f"The study column for {name!r} is missing in rows "
            f"{listed(np.flatnonzero(column.isna()))}. Give every row a study."
        )
    distinct = column.drop_duplicates()
    if column.dtype == "category":
        distinct = distinct.sort_values()
    labels = distinct.tolist()
    kept = list(current) if pd.api.types.is_list_like(current) else [current]
    if unknown := [value for value in kept if value not in labels]:
        raise ValueError(f"No row has the study {listed(unknown)}. Use one of: {listed(labels)}.")
    if weights is not None and np.ndim(weights) and len(weights) != len(column):
        raise ValueError(f"Give {name!r} one weight for each of its {len(column)} rows.")
    return {k: rows(name, column == k, weights=weights) for k in labels if k not in kept}


def as_floats(values: Any, what: str) -> Array:
    """Convert any array-like to floats, with NaN for whatever it marks as missing."""
    try:
        array = np.array(values)
        gaps = pd.isna(array) | (np.ma.getmaskarray(values) if np.ma.is_masked(values) else False)
        return np.where(gaps, np.nan, array).astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be an array of numbers.") from None


def check_weights(name: str, weights: Array) -> None:
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        raise ValueError(
            f"The weights for {name!r} must be finite and not negative; see rows "
            f"{listed(np.flatnonzero(bad))}."
        )
    if not weights.any():
        raise ValueError(f"Every weight for {name!r} is 0. To borrow nothing, set a0=0.")


def parse_sources(
    historical: Historical,
) -> tuple[tuple[Hashable, ...] | None, list[list[Rows | Summary]]]:
    """Return the sources' labels (None for a single source) and the parts of each."""
    if _is_a_fit(historical):
        raise TypeError(_WRAP_THE_FIT)
    if not isinstance(historical, Mapping):
        return None, [_parts_of(historical)]
    if not historical:
        raise ValueError("historical is an empty dict. Name at least one source.")
    require_distinct(historical)
    return tuple(historical), [_parts_of(source) for source in historical.values()]


def parse_source(source: Source) -> list[Rows]:
    """The parts of a source that must be data of the model."""
    parts = _parts_of(source)
    named = [part for part in parts if isinstance(part, Rows)]
    if len(named) < len(parts):
        raise TypeError("An earlier posterior has no rows. Give a variable's name, or rows(...).")
    return named


def _parts_of(source: Source) -> list[Rows | Summary]:
    parts: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    if not parts:
        raise ValueError("A source is an empty list. Name at least one historical variable.")
    for part in parts:
        if _is_a_fit(part):
            raise TypeError(_WRAP_THE_FIT)
        if not isinstance(part, str | Rows | Summary):
            raise TypeError(
                "A historical source is a variable's name, a rows(...), an earlier(...), or a list "
                f"of those, not {type(part).__name__}."
            )
    return [Rows(part) if isinstance(part, str) else part for part in parts]


def _is_a_fit(value: Any) -> bool:
    """ArviZ's containers are mappings, and would pass for a dict of sources."""
    return type(value).__name__ in ("InferenceData", "DataTree", "Dataset")
