"""Measure how much an analysis rests on the fitted density where no earlier draw lies.

Beyond the outermost draw, log q falls as its formula says, and nothing checks that. So suppose
that this fall were wrong by half. To first order, a posterior mean then moves by its covariance
with the change in the log density.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_npp.analysis.sampling import draw_posterior
from pymc_npp.analysis.study import Study
from pymc_npp.basics.progress import silent
from pymc_npp.basics.types import Array, Graph
from pymc_npp.borrowing.earlier.fitting.reach import Reach
from pymc_npp.model.reading.power_model import Borrowing

_DOUBT = 0.5  # the share by which the fall of log q may be wrong, beyond the draws
_DRAWS, _MAX_DRAWS = 1000, 30_000
_MOST_PARAMETERS = 300  # of the whole model
_SLIGHT = 0.1  # a smaller shift is not worth the draws that would refine it
_COVERED = 12  # values of a0, for which the power prior is drawn
_ROUGH_ESS = 1000


class Tail(NamedTuple):
    source: int
    z: Graph  # the coordinates of its density
    reach: Reach


class Reliance(NamedTuple):
    """Of the posterior, on one source's tails."""

    beyond: float  # its share that lies beyond the earlier draws
    shift: float  # the furthest that a mean could move, in posterior sds
    name: str  # of the variable that could move so far


def measure_reliance(borrowing: Borrowing, tails: Sequence[Tail]) -> list[Reliance]:
    """Measure it for each of the tails.

    Raises a ValueError if the posterior cannot be integrated over, or is too large for a check.
    """
    # Its own doubts are not raised: the figures are rough, and an analysis has its own checks.
    study = Study(borrowing, [], 0, _MAX_DRAWS, silent)
    if len(study.full_prior.space.start) > _MOST_PARAMETERS:
        raise ValueError(f"The model has more than {_MOST_PARAMETERS} parameters.")
    variables = [*study.full_prior.parameters, *([] if borrowing.a0 is None else [borrowing.a0])]
    graphs = [*variables, *(tail.z for tail in tails)]
    drawn, _ = draw_posterior(study, graphs, _DRAWS, least_ess=0)
    columns = [values.reshape(_DRAWS, -1) for values in drawn[: len(variables)]]
    names = [v.name for v, own in zip(variables, columns, strict=True) for _ in own.T]
    scores = _standardized(np.hstack(columns))
    a0 = np.tile(borrowing.fixed, (_DRAWS, 1)) if borrowing.a0 is None else columns[-1]

    found = []
    for tail, z in zip(tails, drawn[len(variables) :], strict=True):
        power = a0[:, tail.source]
        depth_at = tail.reach.depth_towards(z, power)
        depth = depth_at(z)
        change = power * depth
        shifts = _DOUBT * abs(change @ scores) / _DRAWS
        if borrowing.a0 is not None and shifts.max() > _SLIGHT:
            # C changes too, which offsets any depth that the power prior has by itself.
            change -= power * _mean_in_power_prior(study, tail.z, depth_at, a0)
            shifts = _DOUBT * abs(change @ scores) / _DRAWS
        found.append(Reliance(float(np.mean(depth > 0)), shifts.max(), names[shifts.argmax()]))
    return found


def _standardized(columns: Array) -> Array:
    spread = columns.std(axis=0)
    varies = spread > 1e-12 * abs(columns).max(axis=0)
    return np.where(varies, columns - columns.mean(axis=0), 0) / np.where(varies, spread, 1)


def _mean_in_power_prior(
    study: Study, z: Graph, function: Callable[[Array], Array], a0: Array
) -> Array:
    """The mean of a function of z under the power prior, for each row of `a0`."""
    levels, level_of_row = np.unique(a0, axis=0, return_inverse=True)
    lowest, highest = levels.min(axis=0), np.ones(study.sources)
    explorer = study.explore("the history", study.history_target, lowest, highest, _ROUGH_ESS)
    pool = explorer.cover(levels[np.linspace(0, len(levels) - 1, _COVERED).astype(int)])
    values = function(study.borrowing.history.space.evaluator([z])(pool.points)[0])
    return np.array([pool.weights_at(level) @ values for level in levels])[level_of_row.ravel()]
