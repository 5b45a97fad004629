"""Replace many weighted draws by a short mixture of exponentials with the same C(a0).

    C(a0) = sum_j exp(log_weight_j + a0 @ rate_j)

That is the form of Chen and Lu (2026), here fitted to an importance sample and not to draws of a0.
"""

from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg, optimize
from scipy.spatial import KDTree

from pymc_npp.basics.convergence import log_sum_exp
from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.threads import parallel_map, single_blas_thread
from pymc_npp.basics.types import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.normalizer.curves.forms import ExponentialMixture
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.reweight.region import Region

_SMALLEST_A0 = 1e-9
_SIZES_FOR_ONE_SOURCE = (400, 1600)
_SMALLEST_SIZE = 250
# For the tilt of the weights and for their influence. Smaller ones fit noise in the pool.
_PENALTY = 1e-6
_THINNING_COMPONENTS = 8
_ROWS_AT_ONCE = 32
_FEW_DIRECTIONS, _GAIN_OF_FITTING = 6, 6.0


@single_blas_thread()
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
    log_c, errors, _, _ = draws.estimate(a0)
    importance = draws.importance(a0, log_c)
    if not only_needed and len(subsets := region.subsets(rng)):
        # They are too many to fit to, but must not be left without terms.
        theirs = draws.importance(subsets, draws.estimate(subsets).log_c)
        importance = np.maximum(importance, theirs)
    wanted = draws.estimate(unseen).log_c
    order = np.argsort(draws.log_likelihood[:, 0]) if single else _neighbour_order(draws)

    directions = 1 if only_needed else min(region.sources, draws.points.shape[1])
    sizes = _SIZES_FOR_ONE_SOURCE if single else _sizes(region, importance.sum(), directions)
    # In many directions thinning is nearly random. A much smaller mixture could pass only by luck.
    hopeless = (directions > _FEW_DIRECTIONS) * len(order) / (_GAIN_OF_FITTING * region.slack**2)
    for size in sizes:
        if size < min(hopeless, sizes[-1]):
            continue
        rates, log_weights = _thin(draws, order, importance, size, rng)
        rates = _rounded(rates) if size > Region.most_terms else rates
        shares = _shares(a0, log_c, rates, log_weights, float if single else np.float32)
        factors, influence = (_fit_sparsely if single else _fit_smoothly)(shares, errors)
        kept = factors > 0
        rates, log_weights = rates[kept], log_weights[kept] + np.log(factors[kept])
        shares = _shares(unseen, wanted, rates, log_weights, shares.dtype)
        misfit = np.log(shares.sum(axis=1, dtype=float))
        if (worst := float(np.abs(misfit * region.mixture_share(unseen)).max())) <= allowed:
            break
        hopeless = size * worst / allowed  # the error falls no faster than the size grows

    floor = float(np.sqrt(np.mean(misfit**2)))
    if not single:
        # The misfit is largest where few terms carry C, and so is a sum of random signs.
        concentration = np.einsum("at,at->a", shares, shares)
        scale = np.sqrt(np.mean(misfit**2 / concentration) / _THINNING_COMPONENTS)
        signs = rng.choice([-scale, scale], (len(rates), _THINNING_COMPONENTS))
        influence, floor = np.hstack([influence, signs]).round(4), floor / 2
    if pin_origin:
        rates, log_weights, influence = _pin_origin(rates, log_weights, influence, log_c[0])
    return ExponentialMixture(log_weights, rates, influence, floor), worst


def rough_curve(draws: WeightedDraws, a0: Array, rng: np.random.Generator) -> ExponentialMixture:
    """Thin the draws that matter at these a0, with no fit and no error."""
    importance = draws.importance(a0, draws.estimate(a0).log_c)
    rates, log_weights = _thin(draws, _neighbour_order(draws), importance, 4 * _SMALLEST_SIZE, rng)
    return ExponentialMixture(log_weights, rates, np.empty((len(rates), 0)))


def _sizes(region: Region, targets: float, directions: int) -> tuple[int, ...]:
    """The sizes to try for several sources. `targets` counts the separate ones to be served."""
    first = max(_SMALLEST_SIZE * max(targets**1.2 / 50, 1), 100 * directions**1.85)
    growing = np.minimum(first * 3.6 ** np.arange(5), Region.most_terms)
    largest = np.geomspace(Region.most_terms, region.most_terms, 3).round()
    return tuple(np.unique(np.r_[growing, largest].astype(int)))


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
    return np.unique(np.vstack(even + below), axis=0), np.vstack([unseen, region.subsets(rng)[::3]])


def _neighbour_order(draws: WeightedDraws) -> Array:
    """An order in which neighbours have like likelihoods, so that even thinning is precise."""
    few = draws.points.shape[1] <= draws.log_likelihood.shape[1]
    columns = draws.points if few else draws.log_likelihood

    def ranks(column: Array) -> Array:
        found = np.empty(len(column))
        found[np.argsort(column)] = np.arange(len(column))
        return found

    table = np.array(parallel_map(ranks, list(columns.T.copy()))).T
    return KDTree(table, leafsize=4, balanced_tree=False, compact_nodes=False).indices


def _thin(
    draws: WeightedDraws, order: Array, importance: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Keep each draw in proportion to its importance, evenly along the order."""
    chance = importance[order] / importance.sum()
    picked, repeats = np.unique(systematic(chance, size, rng.random()), return_counts=True)
    log_weights = draws.log_weights[order[picked]] + np.log(repeats / (size * chance[picked]))
    return draws.log_likelihood[order[picked]], log_weights


def _rounded(rates: Array) -> Array:
    """Keep five digits of each rate's distance from its source's best, which halves a file."""
    places = np.floor(np.log10((rates.max(axis=0) - rates).clip(min=1))) - 4
    # Only whole powers of ten are exact.
    up, down = 10 ** places.clip(min=0), 10 ** (-places).clip(min=0)
    return np.round(rates / up * down) * up / down


def _shares(a0: Array, log_c: Array, rates: Array, log_weights: Array, dtype: DTypeLike) -> Array:
    """Each term's share of C, at each a0."""
    shares, lines = np.empty((len(a0), len(rates)), dtype), np.c_[a0, np.ones(len(a0)), -log_c]
    terms = np.vstack([rates.T, log_weights, np.ones(len(rates))])

    @np.errstate(over="ignore")
    def fill(start: int) -> None:
        rows = shares[start : start + _ROWS_AT_ONCE]
        rows[:] = lines[start : start + _ROWS_AT_ONCE] @ terms
        np.exp(rows.clip(-40, 40, out=rows), out=rows)

    parallel_map(fill, range(0, len(a0), _ROWS_AT_ONCE))
    return shares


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
    shares = shares.astype(np.float32, copy=False)

    def factorized(factors: Array) -> tuple[Array, bool]:
        def part(terms: slice) -> Array:
            scaled = shares[:, terms] * np.sqrt(factors[terms])
            return scaled @ scaled.T

        halves = [np.s_[: len(factors) // 2], np.s_[len(factors) // 2 :]]
        gram = np.add(*parallel_map(part, halves), dtype=float)
        # The rounding of the products must not outweigh the penalty.
        rounding = 1e-7 * np.trace(gram)
        gram[np.diag_indices_from(gram)] += _PENALTY + rounding
        with suppress(np.linalg.LinAlgError):
            return linalg.cho_factor(gram.T, check_finite=False)
        # Where the rows are much alike, it grows with the root of their length.
        gram[np.diag_indices_from(gram)] += len(factors) ** 0.5 * rounding
        return linalg.cho_factor(gram.T, check_finite=False)

    def state(dual: Array) -> tuple[float, Array]:
        factors = np.exp((dual.astype(np.float32) @ shares).clip(-30, 30))
        return float(factors.sum(dtype=float) - dual.sum() + _PENALTY * dual @ dual / 2), factors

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
    spread = linalg.cho_solve(curvature, errors, check_finite=False).astype(np.float32)
    return factors.astype(float), (shares.T @ spread).astype(float)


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
