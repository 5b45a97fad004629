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
        v
        for v in candidate.verdicts
        if v.type_one_error <= targets.alpha + _ERRORS_OF_DOUBT * v.margin
    ]
    return max(within or candidate.verdicts, key=lambda verdict: verdict.power)


def smallest(
    at: Callable[[int], Candidate], sizes: Array, targets: Targets
) -> tuple[int, Verdict] | None:
    """Find where power crosses its target, look below for a peak, and go up until a size holds."""
    # The probit of power is nearly linear in the root of the size.
    roots, goal = np.sqrt(sizes), special.ndtri(targets.power)
    low, high, index = -1, len(sizes), len(sizes) // 3
    anchor = 0.0, special.ndtri(targets.alpha)
    while high - low > 1:
        power = best_verdict(at(index), targets).power
        low, high = (low, index) if power >= targets.power else (index, high)
        here = roots[index], special.ndtri(np.clip(power, 1e-3, 1 - 1e-3))
        slope = (here[1] - anchor[1]) / (here[0] - anchor[0])
        guess = (low + high) // 2
        if slope > 0:
            guess = int(np.searchsorted(roots, here[0] + (goal - here[1]) / slope))
        index, anchor = int(np.clip(guess, low + 1, high - 1)), here
    while low > 0:
        verdict = best_verdict(at(low), targets)
        if verdict.power + _ERRORS_OF_DOUBT * verdict.power_mcse + at(low).sawtooth < targets.power:
            break
        low -= 1
    for index in range(max(low, 0), len(sizes)):
        if confirmed := at(index).confirm():
            return index, confirmed
    return None
