"""Replace many weighted draws by a short exponential mixture with the same C(a0)."""

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import KDTree

from pymc_npp.common import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.convergence import log_sum_exp
from pymc_npp.normalizer.curves import ExponentialMixture
from pymc_npp.reweight.pool import WeightedDraws
from pymc_npp.reweight.region import Region
from pymc_npp.threads import single_blas_thread

_SMALLEST_A0 = 1e-9
_SIZES_FOR_ONE_SOURCE = (400, 1600)
_SMALLEST_SIZE, _LARGEST_SIZE = 250, 16_000
# For the tilt of the weights and for their influence. Smaller ones fit noise in the pool.
_PENALTY = 1e-6
_THINNING_COMPONENTS = 8


def compress(
    draws: WeightedDraws,
    region: Region,
    allowed: float,
    rng: np.random.Generator,
    needed: Array,
    pin_origin: bool = False,
    only_needed: bool = False,
) -> tuple[ExponentialMixture, float]:
    """Return the mixture, and the largest error it adds at a0 values it was not fitted to.

    The mixture grows until that error is below `allowed`, or it reaches its largest size.
    `needed` are a0 at which to fit, beyond an even spread unless `only_needed`.
    `pin_origin` says that C(0) is 1.
    """
    single = region.sources == 1
    if only_needed:
        a0, unseen = np.delete(needed, np.s_[::5], axis=0), needed[::5]
    else:
        a0, unseen = _fitted_and_unseen(region, needed, rng)
    with single_blas_thread():
        log_c, errors, _, _ = draws.estimate(a0)
        importance = draws.importance(a0, log_c)
        wanted = draws.estimate(unseen).log_c
    order = np.argsort(draws.log_likelihood[:, 0]) if single else _neighbour_order(draws)

    # The sum of the importances counts the separate targets that the terms must serve.
    first = np.clip(_SMALLEST_SIZE * importance.sum() ** 1.2 / 50, _SMALLEST_SIZE, _LARGEST_SIZE)
    larger = np.unique(np.minimum(first * np.array([1, 4, 16, 64]), _LARGEST_SIZE).astype(int))
    for size in _SIZES_FOR_ONE_SOURCE if single else larger:
        rates, log_weights = _thin(draws, order, importance, size, rng)
        shares = np.exp(np.maximum(log_weights + a0 @ rates.T - log_c[:, None], -40))
        factors, influence = (_fit_sparsely if single else _fit_smoothly)(shares, errors)
        kept = factors > 0
        rates, log_weights = rates[kept], log_weights[kept] + np.log(factors[kept])
        exponents = log_weights + unseen @ rates.T
        misfit = log_sum_exp(exponents, axis=1) - wanted
        if np.abs(misfit).max() <= allowed:
            break

    floor = float(np.sqrt(np.mean(misfit**2)))
    if not single:
        # The misfit is largest where few terms carry C, and so is a sum of random signs.
        concentration = np.exp(2 * (exponents - wanted[:, None])).sum(axis=1)
        scale = np.sqrt(np.mean(misfit**2 / concentration) / _THINNING_COMPONENTS)
        signs = rng.choice([-scale, scale], (len(rates), _THINNING_COMPONENTS))
        influence, floor = np.hstack([influence, signs]).round(4), floor / 2
    if pin_origin:
        rates, log_weights, influence = _pin_origin(rates, log_weights, influence, log_c[0])
    return ExponentialMixture(log_weights, rates, influence, floor), float(np.abs(misfit).max())


def rough_curve(draws: WeightedDraws, a0: Array, rng: np.random.Generator) -> ExponentialMixture:
    """Thin the draws that matter at these a0, with no fit and no error."""
    importance = draws.importance(a0, draws.estimate(a0).log_c)
    rates, log_weights = _thin(draws, _neighbour_order(draws), importance, 4 * _SMALLEST_SIZE, rng)
    return ExponentialMixture(log_weights, rates, np.empty((len(rates), 0)))


def _fitted_and_unseen(
    region: Region, needed: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    single = region.sources == 1
    even = [region.checkpoints(region.resolution, 3 if single else 2, rng), needed]
    if single:
        a0 = np.unique(np.vstack([*even, region.diagonal(60, _SMALLEST_A0)]), axis=0)
        unseen = ((a0[1:] + a0[:-1]) / 2)[::3] if len(a0) > 1 else a0
        return a0, unseen[unseen[:, 0] >= min(region.resolution, unseen.max())]
    below = [region.scatter(150, _SMALLEST_A0, rng), region.diagonal(40, _SMALLEST_A0)]
    unseen = region.scatter(100 * min(region.sources, 5), region.resolution, rng)
    return np.unique(np.vstack(even + below), axis=0), unseen


def _neighbour_order(draws: WeightedDraws) -> Array:
    """An order in which neighbours have like likelihoods, so that even thinning is precise."""
    few = draws.points.shape[1] <= draws.log_likelihood.shape[1]
    columns = draws.points if few else draws.log_likelihood
    ranks = np.argsort(np.argsort(columns, axis=0), axis=0)
    return np.asarray(KDTree(ranks, leafsize=4).indices)


def _thin(
    draws: WeightedDraws, order: Array, importance: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Keep each draw in proportion to its importance, evenly along the order."""
    chance = importance[order] / importance.sum()
    positions = (np.arange(size) + rng.random()) / size
    picked = np.searchsorted(np.cumsum(chance), positions).clip(max=len(order) - 1)
    picked, repeats = np.unique(picked, return_counts=True)
    log_weights = draws.log_weights[order[picked]] + np.log(repeats / (size * chance[picked]))
    return draws.log_likelihood[order[picked]], log_weights


def _fit_sparsely(shares: Array, errors: Array) -> tuple[Array, Array]:
    """Non-negative least squares on relative error, which keeps few terms.

    Returns a factor for each term, and the influence of those that are kept.
    """
    scale = np.linalg.norm(shares, axis=0)
    try:
        factors = optimize.nnls(shares / scale, np.ones(len(shares)), maxiter=50 * len(scale))[0]
    except RuntimeError:
        return _fit_smoothly(shares, errors)
    kept = (shares * factors / scale)[:, factors > 0]
    gram = kept.T @ kept + 1e-9 * np.eye(kept.shape[1])
    return factors / scale, np.linalg.solve(gram, kept.T @ errors)


def _fit_smoothly(shares: Array, errors: Array) -> tuple[Array, Array]:
    """Tilt all weights as little as fits (raking). With several sources this generalizes better."""

    def factorized(factors: Array) -> tuple[Array, bool]:
        scaled = shares * np.sqrt(factors)
        gram = scaled @ scaled.T + _PENALTY * np.eye(len(shares))
        return linalg.cho_factor(gram, overwrite_a=True, check_finite=False)

    def state(dual: Array) -> tuple[float, Array]:
        factors = np.exp((dual @ shares).clip(-30, 30))
        return float(factors.sum() - dual.sum() + _PENALTY * dual @ dual / 2), factors

    dual = np.zeros(len(shares))
    value, factors = state(dual)
    # The curvature is costly and changes little, so it is renewed only when progress slows.
    curvature, before = factorized(factors), np.inf
    for _ in range(20):
        residual = 1 - shares @ factors - _PENALTY * dual
        if (worst := np.abs(residual).max()) < 1e-3:
            break
        curvature = factorized(factors) if worst > 0.9 * before else curvature
        step, before = linalg.cho_solve(curvature, residual, check_finite=False), worst
        while (trial := state(dual + step))[0] > value and np.abs(step).max() > 1e-9:
            step /= 2
        dual, (value, factors) = dual + step, trial
    return factors, shares.T @ linalg.cho_solve(curvature, errors, check_finite=False)


def _pin_origin(
    rates: Array, log_weights: Array, influence: Array, log_total: float
) -> tuple[Array, Array, Array]:
    """Make log C(0) exactly 0."""
    if log_total < -1e-6:
        # Prior mass that no draw reached lies where the likelihood is negligible.
        rates = np.vstack([rates, np.full(rates.shape[1], LOG_LIKELIHOOD_FLOOR)])
        log_weights = np.append(log_weights, np.log(-np.expm1(log_total)))
        influence = np.vstack([influence, np.zeros(influence.shape[1])])
    return rates, log_weights - log_sum_exp(log_weights), influence
