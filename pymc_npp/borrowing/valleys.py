"""Warn where a mixture's posterior has separate modes, which NUTS may not move between."""

import numpy as np

from pymc_npp.basics.convergence import log_sum_exp, normalized
from pymc_npp.basics.types import Array
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.targets import make_density, make_target
from pymc_npp.normalizer.proposals.modes import climb, laplace_proposal
from pymc_npp.normalizer.target import Target

_NODES = 128  # of a0's prior
_MOST_PARTS = 16  # of the mixture, whose modes are looked for
_LEAST_SHARE = 0.005  # of the posterior, for a mode to matter
_POINTS_BETWEEN_MODES = 60
DEEP_VALLEY = 3.0  # in log density, below the lower of two modes


def warn_of_modes(borrowing: Borrowing) -> None:
    """Look for a deep valley on the line from the heaviest mode to each of the others.

    A part of the mixture is one choice of the sources to borrow from. It is taken at its mean a0.
    """
    discount, normalizer = borrowing.discount, borrowing.normalizer
    if not borrowing.has_current_data or normalizer is None:
        return
    prior = borrowing.prior_over([borrowing.current])
    target = make_target(prior, np.random.default_rng(0), make_density(prior, borrowing.current))
    nodes = discount.integrator()(np.random.default_rng(0), _NODES, None)
    choices, part_of_node = np.unique(np.asarray(nodes.informative), axis=0, return_inverse=True)
    parts = [nodes.take(part_of_node.ravel() == index) for index in range(len(choices))]
    a0 = np.array([part.mean for part in parts])
    log_weights = np.array([part.log_total for part in parts]) - normalizer.curve.log_c(a0)

    # The parts that borrow from all, from none, from one or from all but one lie furthest apart.
    is_mixed = ~np.isnan(np.asarray(discount.weights))
    share_borrowed = choices[:, is_mixed].mean(axis=1)
    extreme = np.argsort(-abs(share_borrowed - 0.5))[:_MOST_PARTS]
    modes, log_masses = _modes(target, a0[extreme], log_weights[extreme])
    if not modes:
        return
    shares = normalized(np.array(log_masses))
    for other in np.flatnonzero(shares > _LEAST_SHARE):
        line = np.linspace(modes[shares.argmax()], modes[other], _POINTS_BETWEEN_MODES)
        found = target.evaluate(line, None)
        heights = found.log_base + log_sum_exp(found.log_likelihood @ a0.T + log_weights, axis=1)
        if deepest_valley(heights) > DEEP_VALLEY:
            warn_accuracy(
                "This posterior has separate modes, with borrowing and without, and pm.sample may "
                "stay in one. Use report or sample_posterior, which weigh them both."
            )
            return


def _modes(target: Target, a0: Array, log_weights: Array) -> tuple[list[Array], list[float]]:
    """The mode of each part that has one, and its log mass by Laplace's approximation."""
    modes, log_masses = [], []
    for part_a0, log_weight in zip(a0, log_weights, strict=True):
        density = target.at(part_a0)
        points, heights = climb(density, target.starts[[0, -1]])
        normal = laplace_proposal(density, points[heights.argmax()], np.inf, strict=True)
        if normal is not None:
            modes.append(normal.mean)
            log_masses.append(log_weight + heights.max() + np.log(np.diag(normal.factor)).sum())
    return modes, log_masses


def deepest_valley(heights: Array) -> float:
    """How far any point lies below the lower of the highest points on its two sides."""
    highest_before = np.maximum.accumulate(heights)
    highest_after = np.maximum.accumulate(heights[::-1])[::-1]
    return float((np.minimum(highest_before, highest_after) - heights).max())
