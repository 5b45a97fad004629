"""Replace many weighted draws by a short exponential mixture with the same C(a0)."""

import numpy as np
from scipy import linalg, optimize, special

from pymc_npp.common import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.normalizer.curves import ExponentialMixture
from pymc_npp.reweight.pool import WeightedDraws
from pymc_npp.reweight.region import Region

_SMALLEST_A0 = 1e-9


def compress(
    draws: WeightedDraws,
    region: Region,
    allowed: float,
    rng: np.random.Generator,
    pin_origin: bool = False,
) -> tuple[ExponentialMixture, float]:
    """Return the mixture, and the largest error it adds at a0 values it was not fitted to.

    The mixture grows until that error is below `allowed`, or it reaches its largest size.
    `pin_origin` says that the base is a normalized prior, so that C(0) is 1.
    """
    single = region.sources == 1
    a0 = region.checkpoints(region.resolution, 3, rng)
    if single:
        a0 = np.unique(np.vstack([a0, region.diagonal(60, _SMALLEST_A0)]), axis=0)
        unseen = ((a0[1:] + a0[:-1]) / 2)[::3] if len(a0) > 1 else a0
        unseen = unseen[unseen[:, 0] >= min(region.resolution, unseen.max())]
    else:
        below = region.scatter(40 * region.sources, _SMALLEST_A0, rng)
        a0 = np.unique(np.vstack([a0, below, region.diagonal(40, _SMALLEST_A0)]), axis=0)
        unseen = region.scatter(100 * region.sources, region.resolution, rng)

    log_c, errors = np.empty(len(a0)), np.empty((len(a0), draws.influence.shape[1]))
    squares = np.zeros(len(draws.points))
    for rows, log_c_rows, weights in draws.blocks(a0):
        log_c[rows], errors[rows] = log_c_rows, weights @ draws.influence
        squares += np.einsum("ij,ij->j", weights, weights)
    wanted = draws.estimate(unseen).log_c

    for size in (400, 1600) if single else (200, 600, 1500, 4000)[(region.sources - 1) // 2 :]:
        rates, log_weights = _thin(draws, np.sqrt(squares), size, rng)
        shares = np.exp(np.maximum(log_weights + a0 @ rates.T - log_c[:, None], -40))
        factors = (
            _sparse_factors(shares) if single else _smooth_factors(shares, min(size // 4, 800))
        )
        kept = factors > 0
        rates, log_weights = rates[kept], log_weights[kept] + np.log(factors[kept])
        misfit = special.logsumexp(log_weights + unseen @ rates.T, axis=1) - wanted
        if np.abs(misfit).max() <= allowed:
            break

    influence = _ridge(shares[:, kept] * factors[kept], errors, 1e-9 if single else 1e-6)
    if pin_origin:
        rates, log_weights, influence = _pin_origin(rates, log_weights, influence, log_c[0])
    mixture = ExponentialMixture(log_weights, rates, influence, float(np.sqrt(np.mean(misfit**2))))
    return mixture, float(np.abs(misfit).max())


def _thin(
    draws: WeightedDraws, importance: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Keep each draw in proportion to its importance, evenly along the total likelihood."""
    order = np.argsort(draws.log_likelihood.sum(axis=1))
    chance = importance[order] / importance.sum()
    positions = (np.arange(size) + rng.random()) / size
    picked = np.searchsorted(np.cumsum(chance), positions).clip(max=len(order) - 1)
    picked, repeats = np.unique(picked, return_counts=True)
    log_weights = draws.log_weights[order[picked]] + np.log(repeats / (size * chance[picked]))
    return draws.log_likelihood[order[picked]], log_weights


def _sparse_factors(shares: Array) -> Array:
    """Non-negative least squares on relative error, which keeps few terms."""
    ones = np.ones(len(shares))
    scale = np.linalg.norm(shares, axis=0)
    try:
        return np.asarray(optimize.nnls(shares / scale, ones, maxiter=50 * len(scale))[0] / scale)
    except RuntimeError:
        return _smooth_factors(shares)


def _smooth_factors(shares: Array, size: int = 400) -> Array:
    """Tilt all weights as little as fits. With several sources this generalizes far better."""
    # The rows are nearly dependent, so a few hundred combinations stand for them all.
    sketch = shares @ np.random.default_rng(0).standard_normal(
        (shares.shape[1], min(size, *shares.shape))
    )
    basis = linalg.qr(shares @ (shares.T @ linalg.qr(sketch, mode="economic")[0]), mode="economic")[
        0
    ]
    reduced, goal = basis.T @ shares, basis.sum(axis=0)
    penalty = 1e-6

    def objective(dual: Array) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(dual @ reduced).sum() - dual @ goal + penalty * dual @ dual / 2)

    dual = np.zeros(len(goal))
    for _ in range(25):
        factors = np.exp(dual @ reduced)
        residual = goal - reduced @ factors - penalty * dual
        if np.abs(residual).max() < 1e-4:
            break
        step = np.linalg.solve(
            (reduced * factors) @ reduced.T + penalty * np.eye(len(goal)), residual
        )
        while objective(dual + step) > objective(dual) and np.abs(step).max() > 1e-9:
            step /= 2
        dual = dual + step
    return np.asarray(np.exp(dual @ reduced))


def _ridge(design: Array, values: Array, penalty: float) -> Array:
    if design.shape[0] < design.shape[1]:
        gram = design @ design.T + penalty * np.eye(len(design))
        return np.asarray(design.T @ linalg.solve(gram, values, assume_a="pos"))
    gram = design.T @ design + penalty * np.eye(design.shape[1])
    return np.asarray(np.linalg.solve(gram, design.T @ values))


def _pin_origin(
    rates: Array, log_weights: Array, influence: Array, log_total: float
) -> tuple[Array, Array, Array]:
    """Make log C(0) exactly 0."""
    if log_total < -1e-6:
        # Prior mass that no draw reached lies where the likelihood is negligible.
        rates = np.vstack([rates, np.full(rates.shape[1], LOG_LIKELIHOOD_FLOOR)])
        log_weights = np.append(log_weights, np.log(-np.expm1(log_total)))
        influence = np.vstack([influence, np.zeros(influence.shape[1])])
    return rates, log_weights - special.logsumexp(log_weights), influence
