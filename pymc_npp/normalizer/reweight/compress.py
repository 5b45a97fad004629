"""Replace many weighted draws by a short mixture of exponentials with the same C(a0).

    C(a0) = sum_j exp(log_weight_j + a0 @ rate_j)

That is the form of Chen and Lu (2026), here fitted to an importance sample and not to draws of a0.
"""

import numpy as np
from numpy.typing import DTypeLike
from scipy.spatial import KDTree

from pymc_npp.basics.convergence import log_sum_exp
from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.threads import parallel_map, single_blas_thread
from pymc_npp.basics.types import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.normalizer.curves.forms import ExponentialMixture
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.reweight.refit import fit_smoothly, fit_sparsely
from pymc_npp.normalizer.reweight.region import Region

_SMALLEST_A0 = 1e-9
_SIZES_FOR_ONE_SOURCE = (400, 1600)
_SMALLEST_SIZE = 250
_THINNING_COMPONENTS = 8  # of the error, to stand for the misfit that thinning leaves
_ROWS_AT_ONCE = 32
# Where the posterior moves with a0 in more directions than this, thinning is nearly random.
_FEW_DIRECTIONS = 6
_GAIN_OF_FITTING = 6.0  # about the factor by which refitting cuts the variance of random thinning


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
    It is fitted at the a0 in `needed` and, unless `only_needed`, all over the region.
    `pin_origin` says that C(0) is 1.
    """
    one_source = region.sources == 1
    if only_needed:
        a0 = np.delete(needed, np.s_[::5], axis=0)
        unseen = needed[::5]
    else:
        a0, unseen = _fitted_and_unseen(region, needed, rng)
    log_c, errors, _, _ = draws.estimate(a0)
    importance = draws.importance(a0, log_c)
    if not only_needed:
        subsets = region.subsets(rng)
        if len(subsets):
            # These subsets of the sources are too many to fit to, but each needs some terms.
            for_subsets = draws.importance(subsets, draws.estimate(subsets).log_c)
            importance = np.maximum(importance, for_subsets)
    unseen_log_c = draws.estimate(unseen).log_c

    directions = 1 if only_needed else min(region.sources, draws.points.shape[1])
    sizes: tuple[int, ...]
    if one_source:
        order = np.argsort(draws.log_likelihood[:, 0])
        sizes = _SIZES_FOR_ONE_SOURCE
    else:
        order = _neighbour_order(draws)
        sizes = _sizes(region, importance.sum(), directions)
    refit = fit_sparsely if one_source else fit_smoothly
    dtype = float if one_source else np.float32

    # A mixture below this size could pass only by luck, so none is tried but the largest.
    least_size = 0.0
    if directions > _FEW_DIRECTIONS:
        least_size = len(order) / (_GAIN_OF_FITTING * region.slack**2)
    for size in sizes:
        if size < min(least_size, sizes[-1]):
            continue
        rates, log_weights = _thin(draws, order, importance, size, rng)
        if size > Region.most_terms:
            rates = _rounded(rates)
        shares = _shares(a0, log_c, rates, log_weights, dtype)
        factors, influence = refit(shares, errors)
        kept = factors > 0
        rates = rates[kept]
        log_weights = log_weights[kept] + np.log(factors[kept])
        shares = _shares(unseen, unseen_log_c, rates, log_weights, dtype)
        misfit = np.log(shares.sum(axis=1, dtype=float))
        worst = float(np.abs(misfit * region.mixture_share(unseen)).max())
        if worst <= allowed:
            break
        least_size = size * worst / allowed  # the error falls no faster than the size grows

    floor = float(np.sqrt(np.mean(misfit**2)))
    if not one_source:
        # The misfit is largest where few terms carry C. To state that, each term gets further
        # errors of random sign, which cancel where many terms count.
        concentration = np.einsum("at,at->a", shares, shares)
        scale = np.sqrt(np.mean(misfit**2 / concentration) / _THINNING_COMPONENTS)
        signs = rng.choice([-scale, scale], (len(rates), _THINNING_COMPONENTS))
        influence = np.hstack([influence, signs]).round(4)
        floor /= 2
    if pin_origin:
        rates, log_weights, influence = _pin_origin(rates, log_weights, influence, log_c[0])
    return ExponentialMixture(log_weights, rates, influence, floor), worst


def rough_curve(draws: WeightedDraws, a0: Array, rng: np.random.Generator) -> ExponentialMixture:
    """Thin the draws that matter at these a0, with no fit and no error."""
    importance = draws.importance(a0, draws.estimate(a0).log_c)
    rates, log_weights = _thin(draws, _neighbour_order(draws), importance, 4 * _SMALLEST_SIZE, rng)
    return ExponentialMixture(log_weights, rates, np.empty((len(rates), 0)))


def _sizes(region: Region, posteriors: float, directions: int) -> tuple[int, ...]:
    """The sizes to try for several sources. About this many separate `posteriors` need terms."""
    first = max(_SMALLEST_SIZE * max(posteriors**1.2 / 50, 1), 100 * directions**1.85)
    growing = np.minimum(first * 3.6 ** np.arange(5), Region.most_terms)
    largest = np.geomspace(Region.most_terms, region.most_terms, 3).round()
    return tuple(np.unique(np.r_[growing, largest].astype(int)))


def _fitted_and_unseen(
    region: Region, needed: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The a0 at which to fit the mixture, and others at which to judge it."""
    if region.sources == 1:
        even = region.checkpoints(region.resolution, 3, rng)
        a0 = np.unique(np.vstack([even, needed, region.diagonal(60, _SMALLEST_A0)]), axis=0)
        midpoints = (a0[1:] + a0[:-1]) / 2
        unseen = midpoints[::3] if len(a0) > 1 else a0
        return a0, unseen[unseen[:, 0] >= min(region.resolution, unseen.max())]
    even = region.checkpoints(region.resolution, 2, rng)
    tiny = [region.scatter(150, _SMALLEST_A0, rng), region.diagonal(40, _SMALLEST_A0)]
    a0 = np.unique(np.vstack([even, needed, *tiny]), axis=0)
    scattered = region.scatter(100 * min(region.sources, 5), region.resolution, rng)
    return a0, np.vstack([scattered, region.subsets(rng)[::3]])


def _neighbour_order(draws: WeightedDraws) -> Array:
    """An order in which neighbours have like likelihoods, so that even thinning is precise."""
    has_few_parameters = draws.points.shape[1] <= draws.log_likelihood.shape[1]
    columns = draws.points if has_few_parameters else draws.log_likelihood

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
    up = 10 ** places.clip(min=0)
    down = 10 ** (-places).clip(min=0)
    return np.round(rates / up * down) * up / down


def _shares(a0: Array, log_c: Array, rates: Array, log_weights: Array, dtype: DTypeLike) -> Array:
    """Each term's share of C, at each a0."""
    shares = np.empty((len(a0), len(rates)), dtype)
    # The product of these two is a0 @ rate + log_weight - log_c.
    by_a0 = np.c_[a0, np.ones(len(a0)), -log_c]
    by_term = np.vstack([rates.T, log_weights, np.ones(len(rates))])

    @np.errstate(over="ignore")
    def fill(start: int) -> None:
        rows = shares[start : start + _ROWS_AT_ONCE]
        rows[:] = by_a0[start : start + _ROWS_AT_ONCE] @ by_term
        np.exp(rows.clip(-40, 40, out=rows), out=rows)

    parallel_map(fill, range(0, len(a0), _ROWS_AT_ONCE))
    return shares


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
