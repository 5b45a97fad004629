"""log C(1) by the Laplace approximation in the unconstrained space, as in Chen and Lu (2026).

    log C(1) = log p(mode) + (d log(2 pi) - log det H) / 2

Here p is the prior times the likelihood, and H is minus the Hessian of log p at its mode.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pymc_npp.basics.convergence import normalized
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.modes import climb, laplace_proposal
from pymc_npp.normalizer.target import Target

_CHECK_DRAWS = 4000


@dataclass(frozen=True)
class FarEnd:
    """What is known of log C at a0 = 1."""

    log_c: float
    error: float = 0.0
    slope: float | None = None


def laplace(target: Target, rng: np.random.Generator) -> tuple[FarEnd | None, Array]:
    """Return the estimate, or None if there is no proper mode, and points near the mode.

    The estimate is the paper's. Importance sampling from it only measures its error.
    """
    one = np.ones(1)
    modes, heights = climb(target.at(one), target.starts, iterations=500, least_gain=1e-9)
    normal = laplace_proposal(target.at(one), modes[heights.argmax()], df=np.inf)
    if normal is None:
        return None, target.starts
    mode, factor = normal.mean, normal.factor
    log_volume = np.log(np.diag(factor)).sum()
    log_c = target.log_density(mode[None], one)[0] + log_volume
    log_c += len(mode) / 2 * np.log(2 * np.pi)

    standard = stats.multivariate_t(np.zeros(len(mode)), df=8)
    z = standard.rvs(_CHECK_DRAWS, random_state=rng).reshape(_CHECK_DRAWS, -1)
    points = mode + z @ factor.T
    values = target.evaluate(points, None)
    log_weights = values.log_density(one) - standard.logpdf(z) + log_volume
    weights = normalized(log_weights)
    sampled_log_c = special.logsumexp(log_weights) - np.log(_CHECK_DRAWS)
    sampling_error = np.sqrt(weights @ weights - 1 / _CHECK_DRAWS)
    error = np.hypot(log_c - sampled_log_c, sampling_error)
    slope = weights @ values.log_likelihood[:, 0]  # of log C: the mean log likelihood
    far_end = FarEnd(float(log_c), float(error), float(slope))
    return far_end, rng.choice(points, size=200, p=weights)
