"""A trial as its protocol plans it: how many patients, and when they enter and leave."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import number_between, whole_number
from pymc_npp.basics.types import Array

MOST_PATIENTS = 200_000


@dataclass(frozen=True, eq=False)
class Planned:
    """Patients yet to come. Made by `planned`."""

    size: int
    ratio: Array
    arms: list[Any] | None  # if the allocation named them
    covariates: Any
    # By each of these times, so many patients are expected. None if time plays no part.
    accrual: tuple[Array, Array] | None
    follow_up: float | None
    events: int | None
    dropout: float
    shuffle: bool

    def entries(self, rng: np.random.Generator, already: int = 0) -> Array:
        """Rising times of entry, from the moment when `already` patients had entered."""
        if self.accrual is None:
            return np.zeros(self.size - already)
        times, counts = self.accrual
        found = np.interp(
            np.sort(rng.uniform(already, self.size, self.size - already)), counts, times
        )
        return np.asarray(found - np.interp(already, counts, times) * bool(already))

    def counts_at(self, looks: Sequence[float]) -> list[int]:
        """The events, or else the patients, of each analysis."""
        total = self.events or self.size
        counts = [int(np.ceil(share * total - 1e-9)) for share in looks] + [total]
        if len(set(counts)) < len(counts):
            raise ValueError(
                f"Two analyses fall at the same count, among {counts}. Move the looks apart."
            )
        return counts


def planned(
    size: int,
    *,
    allocation: Sequence[float] | Mapping[Any, float] = (1, 1),
    covariates: Any = None,
    accrual: float | Sequence[float] | Mapping[float, float] | None = None,
    follow_up: float | None = None,
    events: int | None = None,
    dropout: float = 0.0,
    shuffle: bool = True,
) -> Planned:
    """Describe patients yet to come, as `data` for `from_formula`. Times are in the history's unit.

    Parameters
    ----------
    size : int
    allocation : list or dict
        A ratio with the control first, or a dict by arm. ``(0, 1)`` is a single arm.
    covariates : data frame or callable, optional
        A frame to resample in each trial, by default the history. Or a function from a count and a
        Generator to a frame.
    accrual : float, list or dict, optional
        The length of a uniform entry. Or rates in patients for each unit of time: a list for one
        unit after another, or a dict by the time at which each starts. The last rate goes on.
    follow_up : float, optional
        The trial ends so long after the last entry. For counts, it is each patient's exposure.
    events : int, optional
        A survival trial ends at so many events, if that comes first.
    dropout : float
        For survival, a hazard. Otherwise the share that is lost by the last visit.
    shuffle : bool
        Whether the patients of a function enter in random order. If not, they take the arms in
        turn as they come, which suits a function that stratifies them itself.

    Returns
    -------
    Planned

    Examples
    --------
    >>> import pymc_npp as npp
    >>> plan = npp.planned(400, allocation=(1, 2), accrual=2, events=200, dropout=0.02)
    """
    size = whole_number("size", size, minimum=2)
    if size > MOST_PATIENTS:
        raise ValueError(
            f"A plan has at most {MOST_PATIENTS:,} patients, not {size:,}. Plan fewer."
        )
    if events is not None and (events := whole_number("events", events, minimum=1)) > size:
        raise ValueError(f"{size} patients cannot have {events} events. Plan more patients.")
    arms = None
    shares = np.ravel(np.asarray(allocation, dtype=object)).tolist()
    if isinstance(allocation, Mapping | pd.Series):
        by_arm = pd.Series(allocation, dtype=object)
        arms = by_arm.index.tolist()
        shares = by_arm.tolist()
    ratio = [number_between("allocation", v, 0, np.inf, "[)") for v in shares]
    if not sum(ratio):
        raise ValueError("allocation gives no arm any patients. Pass a ratio, such as (1, 2).")
    return Planned(
        size,
        np.array(ratio),
        arms,
        covariates,
        None if accrual is None else _read_accrual(accrual, size),
        None if follow_up is None else number_between("follow_up", follow_up, 0, np.inf, "[)"),
        events,
        number_between("dropout", dropout, 0, np.inf, "[)"),
        bool(shuffle),
    )


def _read_accrual(accrual: Any, size: int) -> tuple[Array, Array]:
    if isinstance(accrual, Mapping | pd.Series):
        by_start = dict(accrual)
    elif np.ndim(accrual):
        by_start = dict(enumerate(accrual))
    else:
        length = number_between("accrual", accrual, 0, np.inf, "[)")
        return np.array([0, length]), np.array([0, size])
    starts = np.array([*map(float, by_start)])
    rates = np.array(
        [number_between("A rate", rate, 0, np.inf, "[)") for rate in by_start.values()]
    )
    if not len(starts) or starts[0] != 0 or (np.diff(starts) <= 0).any():
        raise ValueError("accrual must give rates by rising times from 0, as {0: 50, 1: 120} does.")
    counts = np.r_[0, np.cumsum(rates[:-1] * np.diff(starts))]
    last = int(np.searchsorted(counts, size)) - 1
    if not rates[last]:
        raise ValueError(f"accrual ends at {counts[-1]:g} of {size} patients. Give it a last rate.")
    end = starts[last] + (size - counts[last]) / rates[last]
    return np.r_[starts[: last + 1], end], np.r_[counts[: last + 1], size]


def assigned(ratio: Array, size: int, so_far: Array) -> Array:
    """The arms of further patients, in their order. Each goes to the arm that is most behind."""
    turns = (so_far[:, None] + np.arange(size) + 0.5) / (ratio[:, None] + 1e-300)
    return np.argsort(turns, axis=None, kind="stable")[:size] // max(size, 1)
