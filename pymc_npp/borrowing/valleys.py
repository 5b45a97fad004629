"""Warn where a mixture's posterior has separate modes, which NUTS may not move between."""

import numpy as np

from pymc_npp.basics.convergence import log_sum_exp, normalized
from pymc_npp.basics.types import Array
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.targets import make_density, make_target
from pymc_npp.normalizer.proposals.modes import climb, laplace_proposal

_MOST_PARTS, _LEAST_SHARE = 16, 0.005
_DEEP_VALLEY = 3.0  # in log density, below the lower of two modes


def warn_of_modes(borrowing: Borrowing) -> None:
    """Each part of the mixture is judged by its Laplace approximation."""
    discount, normalizer = borrowing.discount, borrowing.normalizer
    if not borrowing.has_current_data or normalizer is None:
        return
    prior = borrowing.prior_over([borrowing.current])
    target = make_target(prior, np.random.default_rng(0), make_density(prior, borrowing.current))
    nodes = discount.integrator()(np.random.default_rng(0), 128, None)
    choices, part = np.unique(np.asarray(nodes.informative), axis=0, return_inverse=True)
    parts = [nodes.take(part.ravel() == index) for index in range(len(choices))]
    a0 = np.array([each.mean for each in parts])
    log_weights = [each.log_total for each in parts] - normalizer.curve.log_c(a0)
    # Those that borrow from all, from none, from one or from all but one lie furthest apart.
    counts = choices[:, ~np.isnan(np.asarray(discount.weights))].mean(axis=1)
    modes, masses = list[Array](), list[float]()
    for index in np.argsort(-abs(counts - 0.5))[:_MOST_PARTS]:
        density = target.at(a0[index])
        points, heights = climb(density, target.starts[[0, -1]])
        normal = laplace_proposal(density, points[heights.argmax()], np.inf, strict=True)
        if normal is not None:
            modes.append(normal.mean)
            masses.append(log_weights[index] + heights.max() + np.log(np.diag(normal.factor)).sum())
    shares = normalized(np.array(masses or [0]))
    for other in np.flatnonzero(shares > _LEAST_SHARE) if modes else ():
        line = np.linspace(modes[shares.argmax()], modes[other], 60)
        found = target.evaluate(line, None)
        heights = found.log_base + log_sum_exp(found.log_likelihood @ a0.T + log_weights, axis=1)
        highest = np.maximum.accumulate
        walls = np.minimum(highest(heights), highest(heights[::-1])[::-1])
        if (walls - heights).max() > _DEEP_VALLEY:
            warn_accuracy(
                "This posterior has separate modes, with borrowing and without, and pm.sample may "
                "stay in one. Use report or sample_posterior, which weigh them both."
            )
            return
