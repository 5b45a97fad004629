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
_FUNCTIONS = {
    "obrien_fleming": lambda alpha, share: 2 * special.ndtr(special.ndtri(alpha / 2) / share**0.5),
    "pocock": lambda alpha, share: alpha * np.log1p((np.e - 1) * share),
}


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
    if len(errors) != len(design.seen) or not (np.diff(np.r_[0, errors, alpha + 1e-12]) >= 0).all():
        raise ValueError(
            f"spending must be 'obrien_fleming', 'pocock' or {len(design.seen)} cumulative errors, "
            f"one for each analysis, that rise to at most alpha. It is {spending!r}."
        )
    return errors


def _information(design: Design) -> Array:
    """The share of it at each analysis: of the patients or, for survival, of the events."""
    if design.planned is None:
        return np.asarray(design.sizes / design.sizes[-1])
    if not design.planned.has_looks_by_entry:
        return np.r_[design.planned.shares, 1]
    # Under the first null scenario, where the error is spent.
    pilots = (design.simulator.trial(PILOTS, 0, k) for k in range(_TRIALS_FOR_EVENTS))
    events = np.mean([trial.tallies for trial in pilots], axis=0)[:, TALLIES.index("events")]
    return np.asarray(np.maximum(events, 1e-9) / max(events[-1], 1e-9))


def spend(
    nulls: Sequence[Weighted], others: Sequence[Weighted], errors: Array, keeps_ties: bool
) -> Array:
    """Calibrate one analysis after another. One with nothing to spend never succeeds."""
    thresholds = np.full(len(errors), NEVER)

    def at(stage: int, trials: Weighted) -> Weighted:
        """That stage alone, where a trial that has ended counts as certain."""
        stop, final = at_stop(with_threshold(trials[0], thresholds))
        records, has_ended = trials[0][:, [stage]], stop < stage
        records["probability"][has_ended, 0] = final["success"][has_ended]
        records["error"][has_ended] = 0
        return records, trials[1]

    for stage in np.flatnonzero(np.diff(np.r_[0, errors]) > 0).tolist():
        parts = ([at(stage, each) for each in group] for group in (nulls, others))
        thresholds[stage] = calibrate(next(parts), next(parts), errors[stage], keeps_ties)
    return thresholds
