"""How much of the type I error may be spent by each analysis (Lan and DeMets, 1983)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from pymc_npp.basics.types import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.calibration import Weighted, calibrate
from pymc_npp.design.data.planned import TALLIES
from pymc_npp.design.data.simulation import PILOTS
from pymc_npp.design.posterior.records import NEVER, at_stop, with_threshold

_TRIALS_FOR_EVENTS = 400
_ROUNDING = 1e-12  # by which the last cumulative error may exceed alpha


def _obrien_fleming(alpha: float, share: Array) -> Array:
    """``2 * Phi(z / sqrt(share))``, where ``Phi(z) = alpha / 2``."""
    return 2 * special.ndtr(special.ndtri(alpha / 2) / share**0.5)


def _pocock(alpha: float, share: Array) -> Array:
    """``alpha * log(1 + (e - 1) * share)``."""
    return alpha * np.log1p((np.e - 1) * share)


_FUNCTIONS = {"obrien_fleming": _obrien_fleming, "pocock": _pocock}


def cumulative_errors(spending: Any, alpha: float, design: Design) -> Array:
    if isinstance(spending, str) and spending in _FUNCTIONS:
        shares = _information(design)
        if len(shares) > 1 and np.isnan(shares).any():
            raise ValueError(
                "The information at each look is unknown, since the model does not show its "
                "patients. Give spending as a list of cumulative errors."
            )
        return _FUNCTIONS[spending](alpha, np.nan_to_num(shares, nan=1))
    errors = np.array([np.nan] if isinstance(spending, str) else spending, dtype=float).ravel()
    rise_to_alpha = (np.diff(np.r_[0, errors, alpha + _ROUNDING]) >= 0).all()
    if len(errors) != len(design.seen) or not rise_to_alpha:
        raise ValueError(
            f"spending must be 'obrien_fleming', 'pocock' or {len(design.seen)} cumulative errors, "
            f"one for each analysis, that rise to at most alpha. It is {spending!r}."
        )
    return errors


def _information(design: Design) -> Array:
    """Each analysis's share of the information: of the patients, or for survival the events."""
    if design.planned is None:
        return np.asarray(design.sizes / design.sizes[-1])
    if not design.planned.has_looks_by_entry:
        return np.r_[design.planned.shares, 1]
    # Events are counted under the first null scenario, where the error is spent.
    pilots = (design.simulator.trial(PILOTS, 0, k) for k in range(_TRIALS_FOR_EVENTS))
    events = np.mean([trial.tallies for trial in pilots], axis=0)[:, TALLIES.index("events")]
    return np.asarray(np.maximum(events, 1e-9) / max(events[-1], 1e-9))


def spend(
    nulls: Sequence[Weighted], others: Sequence[Weighted], errors: Array, keeps_ties: bool
) -> Array:
    """Calibrate one analysis after another. One with nothing to spend never succeeds."""
    thresholds = np.full(len(errors), NEVER)

    def at(stage: int, trials: Weighted) -> Weighted:
        """Keep one stage. A trial that ended earlier keeps its decision, whatever the bound."""
        all_stages, weights = trials
        stop, final = at_stop(with_threshold(all_stages, thresholds))
        has_ended = stop < stage
        records = all_stages[:, [stage]]
        records["probability"][has_ended, 0] = final["success"][has_ended]
        records["error"][has_ended] = 0
        return records, weights

    increments = np.diff(np.r_[0, errors])
    for stage in np.flatnonzero(increments > 0).tolist():
        nulls_there = [at(stage, each) for each in nulls]
        others_there = [at(stage, each) for each in others]
        thresholds[stage] = calibrate(nulls_there, others_there, errors[stage], keeps_ties)
    return thresholds
