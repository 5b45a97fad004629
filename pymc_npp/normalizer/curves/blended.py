"""log C for many sources: a mixture near a0 = 0, and Laplace's method, corrected, beyond.

    log C = (1 - share) * mixture + share * (laplace + features @ correction @ powers)

`xp` is NumPy or JAX's, so that both evaluate one formula.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pymc_npp.basics.frozen import ReadOnlyArrays
from pymc_npp.basics.threads import parallel_map, single_blas_thread
from pymc_npp.basics.types import Array
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.normalizer.curves.forms import ExponentialMixture, ExtrapolatedMixture
from pymc_npp.normalizer.curves.polynomials import Expansion, ModeFinder, solved

BLEND_RATIO = 2.0  # of the levels at which the blend ends and begins
LARGEST_SHORTFALL = 0.02  # if the true mode is higher by more, log C counts as unknown
_BLOCK_ELEMENTS = 1_200_000

Part = TypeVar("Part")


def by_blocks(function: Callable[[Array], Part], a0: Array, finder: ModeFinder) -> list[Part]:
    """Apply a function to a few rows of a0 at a time, so that their tables stay in the cache."""
    count = 1 + len(a0) * finder.polynomials.derivatives.terms.size // _BLOCK_ELEMENTS
    blocks = np.array_split(a0, min(count, max(len(a0), 1)))
    with single_blas_thread():
        return parallel_map(function, blocks)


def laplace_share(level: Any, lowest: float, xp: Any = np) -> Any:
    """Rises smoothly from 0 at the level `lowest`, to 1 at `BLEND_RATIO` times that."""
    along = xp.clip((level / lowest - 1) / (BLEND_RATIO - 1), 0, 1)
    return along**2 * (3 - 2 * along)


def shortfall(mode: Expansion, xp: Any = np) -> Any:
    """How much higher the true mode is; infinite where this is no mode."""
    concave = xp.linalg.eigvalsh(mode.precision)[..., 0] > 0
    gain = (mode.gradient * solved(mode.precision, mode.gradient, xp)).sum(axis=-1) / 2
    return xp.where(concave, gain, np.inf)


def laplace_and_features(
    mode: Expansion, a0: Any, shares: Array, monomials: int, xp: Any = np
) -> tuple[Any, Any]:
    """Laplace's log C, up to a constant, and the features that its error depends on."""
    axes = np.arange(mode.z.shape[-1])
    level = a0 @ shares
    relative = mode.precision / level[..., None, None]
    log_determinant = xp.linalg.slogdet(relative)[1]
    parts = a0 * shares / level[..., None]
    features = [
        mode.monomials[..., :monomials],
        xp.log(xp.abs(relative[..., axes, axes])),
        1 / mode.precision[..., axes, axes],
        log_determinant[..., None],
        parts,
        parts**2,
    ]
    log_c = mode.value - (log_determinant + len(axes) * xp.log(level)) / 2
    return log_c, xp.concatenate(features, axis=-1)


def level_powers(level: Any, lowest: float, count: int) -> Any:
    """The first `count` powers of ``sqrt(lowest / level)``, from the 0th, on a last axis."""
    return (lowest / level)[..., None] ** (np.arange(count) / 2)


def _concentration(a0: Array, shares: Array) -> Array:
    """One over the number of sources that count."""
    return a0**2 @ shares**2 / (a0 @ shares) ** 2


def evenness(a0: Array, shares: Array) -> Array:
    """Largest where two sources count alike, and 0 for one alone or for very many."""
    concentration = _concentration(a0, shares)
    return concentration * (1 - concentration).clip(min=0)


def variance_terms(a0: Array, z: Array, shares: Array, lowest: float) -> Array:
    """Four columns, of which the variance that the correction leaves is a weighted sum.

    The first is constant. The next two are for Laplace's method, which is worst where few sources
    count, and where they count little. The last is for the polynomials, which are worst at a mode z
    far out, between a few sources. One source alone is served by features of its own.
    """
    concentration = _concentration(a0, shares)
    at_low_level = concentration * lowest / (a0 @ shares)
    tension = (z**2).sum(axis=1) * evenness(a0, shares)
    return np.column_stack([np.ones(len(a0)), concentration, at_low_level, tension])


@dataclass(frozen=True, eq=False)
class BlendedMixture(ReadOnlyArrays):
    """The *level* of an a0 is ``a0 @ shares``, the part of the history's information that it keeps.

    Up to the level `lowest`, log C is the mixture's. From `BLEND_RATIO` times that, it is
    Laplace's plus ``features @ correction @ powers``, with powers of ``sqrt(lowest / level)``.
    """

    mixture: ExponentialMixture
    finder: ModeFinder
    shares: Array  # (source,)
    lowest: float
    correction: Array  # (feature, power)
    influence: Array  # (component, feature, power); the first components are shared with `mixture`
    misfit: Array  # the weights of the `variance_terms`; an early file has only the first three

    @property
    def monomials(self) -> int:
        """How many of the features are monomials. `laplace_and_features` lists the others."""
        dimension = self.finder.reach.shape[1]
        other_features = 2 * dimension + 1 + 2 * len(self.shares)
        return len(self.correction) - other_features

    def _parts(self, a0: Any, xp: Any = np) -> tuple[Expansion, Any, Any, Any]:
        """The mode, Laplace's log C, the features and the powers of the level."""
        # Where Laplace has no share it must still be finite.
        a0 = a0 + xp.maximum(self.lowest - a0 @ self.shares, 0)[..., None]
        mode = self.finder.mode(a0, xp)
        log_c, features = laplace_and_features(mode, a0, self.shares, self.monomials, xp)
        powers = level_powers(a0 @ self.shares, self.lowest, self.correction.shape[1])
        return mode, log_c, features, powers

    def _corrected(self, a0: Any, xp: Any = np) -> Any:
        mode, log_c, features, powers = self._parts(a0, xp)
        log_c += (features @ self.correction * powers).sum(axis=-1)
        return xp.where(shortfall(mode, xp) <= LARGEST_SHORTFALL, log_c, np.nan)

    def _corrected_errors(self, a0: Array) -> Array:
        mode, _, features, powers = self._parts(a0)
        components = (features @ self.influence * powers).sum(axis=-1).T
        terms = variance_terms(a0, mode.z, self.shares, self.lowest)
        # The rest of the way to the mode would change the curvature as well as the height.
        covariance = np.linalg.inv(mode.precision)
        slope = self.finder.polynomials.curvature_slope(mode, covariance)
        shift = np.einsum("ai,aij,aj->a", slope, covariance, mode.gradient) / 2
        floor = np.sqrt(terms[:, : len(self.misfit)] @ self.misfit)
        return np.column_stack([components, floor + np.abs(shortfall(mode) + shift)])

    def _blended(
        self, a0: Array, near_zero: Callable[[Array], Array], beyond: Callable[[Array], Array]
    ) -> Array:
        """Blend two functions. Each returns a number or a row for each a0 where it has a share."""
        flat = a0.reshape(-1, a0.shape[-1])
        share = laplace_share(flat @ self.shares, self.lowest)[:, None]
        low, high = share[:, 0] < 1, share[:, 0] > 0
        upper = np.concatenate(by_blocks(beyond, flat[high], self.finder))
        # `np.c_` turns a number for each a0 into a column.
        lower, upper = np.c_[near_zero(flat[low])], np.c_[upper]
        total = np.zeros((len(flat), max(lower.shape[1], upper.shape[1])))
        total[high] = share[high] * upper
        total[low, : lower.shape[1]] += (1 - share[low]) * lower
        return total.reshape(*a0.shape[:-1], total.shape[1])

    def log_c(self, a0: Array) -> Array:
        """NaN where Newton's steps do not reach a mode."""
        log_c = self._blended(a0, self.mixture.log_c, self._corrected)[..., 0]
        unknown = np.isnan(log_c).sum()
        if unknown:
            warn_accuracy(
                f"The formula for many sources does not reach its mode at {unknown} of these a0, "
                "so log C there is unknown (NaN). Fit again with another random_seed, or merge "
                "small or similar sources."
            )
        return log_c

    def errors(self, a0: Array) -> Array:
        return self._blended(a0, self.mixture.errors, self._corrected_errors)

    def formula(self, a0: Any, xp: Any) -> Any:
        """log C at one a0, with no branch."""
        share = laplace_share(a0 @ self.shares, self.lowest, xp)
        exponents = self.mixture.log_weights + self.mixture.rates @ a0
        mixed = exponents.max() + xp.log(xp.exp(exponents - exponents.max()).sum())
        return (1 - share) * mixed + share * xp.where(share > 0, self._corrected(a0, xp), 0)


Curve = ExponentialMixture | ExtrapolatedMixture | BlendedMixture
