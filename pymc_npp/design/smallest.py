"""The order in which sizes are tried."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_npp.basics.types import Array
from pymc_npp.design.candidates import Candidate, Targets, Verdict

_ERRORS_OF_DOUBT = 2.0


def best_verdict(candidate: Candidate, targets: Targets) -> Verdict:
    """The most powerful a0, of those that may keep within alpha if any does."""
    within = [
        verdict
        for verdict in candidate.verdicts
        if verdict.type_one_error <= targets.alpha + _ERRORS_OF_DOUBT * verdict.margin
    ]
    return max(within or candidate.verdicts, key=lambda verdict: verdict.power)


def smallest(
    at: Callable[[int], Candidate], sizes: Array, targets: Targets, start: int
) -> tuple[int, Verdict] | None:
    """Find where power crosses its target, look below for a peak, and go up until a size holds.

    `at` gives the candidate at a position among the sizes, and `start` is the first to try. Return
    the chosen position and its verdict.
    """
    low = _last_short(at, sizes, targets, start)
    while low > 0:
        verdict = best_verdict(at(low), targets)
        most_power = verdict.power + _ERRORS_OF_DOUBT * verdict.power_mcse + at(low).sawtooth
        if most_power < targets.power:
            break
        low -= 1
    for index in range(max(low, 0), len(sizes)):
        if confirmed := at(index).confirm():
            return index, confirmed
    return None


def _last_short(at: Callable[[int], Candidate], sizes: Array, targets: Targets, start: int) -> int:
    """The position just before power reaches its target, or -1, by the secant method.

    The probit of power is nearly linear in the root of the size. With no patients, power is alpha.
    """
    roots = np.sqrt(sizes)
    goal = special.ndtri(targets.power)
    low, high = -1, len(sizes)
    index = start
    last_root, last_probit = 0.0, special.ndtri(targets.alpha)
    while high - low > 1:
        power = best_verdict(at(index), targets).power
        if power >= targets.power:
            high = index
        else:
            low = index
        root, probit = roots[index], special.ndtri(np.clip(power, 1e-3, 1 - 1e-3))
        slope = (probit - last_probit) / (root - last_root)
        if slope > 0:
            guess = int(np.searchsorted(roots, root + (goal - probit) / slope))
        else:
            guess = (low + high) // 2
        index = int(np.clip(guess, low + 1, high - 1))
        last_root, last_probit = root, probit
    return low
