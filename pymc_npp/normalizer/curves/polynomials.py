"""Polynomials that stand in for the log likelihoods, and the mode of their sum at any a0.

`xp` is NumPy or JAX's, so that both evaluate one formula.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.basics.frozen import ReadOnlyArrays
from pymc_npp.basics.types import Array


def factors_of(powers: Array) -> Array:
    """List each monomial's coordinates down a column, padded with the index one past the last.

    In two dimensions and up to degree 4, ``z0 ** 2 * z1`` has the column [0, 0, 1, 2]. The padding
    picks the 1 that `with_one` appends.
    """
    ends = np.cumsum(powers, axis=1)
    return (ends <= np.arange(max(1, int(ends.max())))[:, None, None]).sum(axis=2)


def locator(powers: Array) -> Callable[[Array], list[int]]:
    """Return a function that finds where some monomials are among these."""
    position = {row.tobytes(): index for index, row in enumerate(powers)}
    return lambda rows: [position[row.tobytes()] for row in rows]


def with_one(values: Any, xp: Any = np) -> Any:
    """Append a 1 on the last axis. After an a0, it is the power of the prior."""
    return xp.concatenate([values, xp.ones_like(values[..., :1])], axis=-1)


def solved(matrix: Any, vector: Any, xp: Any = np) -> Any:
    return xp.linalg.solve(matrix, vector[..., None])[..., 0]


class Derivatives(NamedTuple):
    """How to read the Hessian off the coefficients.

    The Hessian H gives the rest, by Euler's identity. For the terms of a degree d of 2 or more,

        gradient = H @ z / (d - 1),   value = z @ H @ z / (d (d - 1))
    """

    factors: Array  # of the monomials that the Hessian holds, by rising degree
    terms: Array  # (pair of coordinates, monomial): the term that leaves this monomial
    multiples: Array  # the same shape: what differentiating multiplies it by; 0 for no term
    pairs: Array  # (dimension, dimension): the row of `terms` for each entry of the Hessian
    divisors: Array  # (3, monomial): 1, d - 1 and d (d - 1)


class Expansion(NamedTuple):
    """A polynomial log density and its derivatives, at the point z."""

    z: Any
    value: Any
    gradient: Any
    precision: Any  # minus the Hessian
    monomials: Any  # the value of each that the Hessian holds
    table: Any  # (pair of coordinates, monomial): the Hessian's coefficients


@dataclass(frozen=True, eq=False)
class Polynomials(ReadOnlyArrays):
    """A polynomial for each source's log likelihood, and then one for the log prior.

    They share their terms, which start with the constant and the coordinates in order, and rise in
    degree. Every divisor of a term is a term too.
    """

    powers: Array  # (term, dimension)
    coefficients: Array  # (source + 1, term)

    @cached_property
    def derivatives(self) -> Derivatives:
        powers = self.powers.astype(int)
        dimension = powers.shape[1]
        first, second = np.triu_indices(dimension)
        steps = np.eye(dimension, dtype=int)[first] + np.eye(dimension, dtype=int)[second]
        locate = locator(powers)
        terms, multiples = np.zeros((2, len(steps), len(powers)), dtype=int)
        for pair, step in enumerate(steps):
            found = np.flatnonzero((powers >= step).all(axis=1))
            left = locate(powers[found] - step)
            i, j = first[pair], second[pair]
            terms[pair, left] = found
            multiples[pair, left] = powers[found, i] * (powers[found, j] - (i == j))
        held = multiples.any(axis=0)
        pairs = np.empty((dimension, dimension), dtype=int)
        pairs[first, second] = pairs[second, first] = np.arange(len(steps))
        degree = powers[held].sum(axis=1) + 2.0
        divisors = np.array([np.ones(len(degree)), degree - 1, degree * (degree - 1)])
        factors = factors_of(powers[held])
        return Derivatives(
            factors, terms[:, held], multiples[:, held].astype(float), pairs, divisors
        )

    def at(self, a0: Any, xp: Any = np) -> Callable[[Any], Expansion]:
        """Return a function that expands the log density of this a0 about a point."""
        factors, terms, multiples, pairs, divisors = self.derivatives
        combined = with_one(a0, xp) @ self.coefficients
        constant = combined[..., 0]
        linear = combined[..., 1 : 1 + len(pairs)]
        # Indexing would put the rows of a0 last in memory, where BLAS cannot multiply them.
        table = xp.take(combined, terms, axis=-1, mode="clip")
        table *= multiples

        def expand(z: Any) -> Expansion:
            basis = xp.take(with_one(z, xp), factors, axis=-1, mode="clip").prod(axis=-2)
            # The last axis follows `divisors`: for the Hessian, the gradient and the value.
            matrices = (table @ (basis[..., None] / divisors.T))[..., pairs, :]
            slopes = linear[..., None] + (matrices * z[..., None, :, None]).sum(axis=-2)
            value = constant + (slopes[..., 2] * z).sum(axis=-1)
            return Expansion(z, value, slopes[..., 1], -matrices[..., 0], basis, table)

        return expand

    def curvature_slope(self, here: Expansion, covariance: Array) -> Array:
        """The gradient in z of ``trace(covariance @ hessian)``, for rows of each."""
        factors, terms, _, pairs, _ = self.derivatives
        by_pair = covariance.reshape(-1, pairs.size) @ np.eye(len(terms))[pairs.ravel()]
        parts = (by_pair[:, None] @ here.table)[:, 0] * here.monomials
        powers = (factors[..., None] == np.arange(len(pairs))).sum(axis=0)
        # A monomial's slope is its value times power / z. Where z is exactly 0, it is taken as 0.
        return parts @ powers / np.where(here.z != 0, here.z, np.inf)


@dataclass(frozen=True, eq=False)
class ModeFinder(ReadOnlyArrays):
    """A fixed number of Newton's steps, so that the mode is a smooth function of a0."""

    polynomials: Polynomials
    # A normal likelihood for each source and for the prior. Their product gives the start.
    precisions: Array  # (source + 1, dimension, dimension)
    shifts: Array  # (source + 1, dimension)
    reach: Array  # (2, dimension): the box in which the polynomials were fitted
    steps: int

    def start_precision(self, a0: Any, xp: Any = np) -> Any:
        return xp.tensordot(with_one(a0, xp), self.precisions, 1)

    def start(self, a0: Any, xp: Any = np) -> Any:
        shift = with_one(a0, xp) @ self.shifts
        return xp.clip(solved(self.start_precision(a0, xp), shift, xp), *self.reach)

    def path(self, a0: Any, xp: Any = np) -> list[Expansion]:
        """The start, and the point after each step."""
        expand = self.polynomials.at(a0, xp)
        path = [expand(self.start(a0, xp))]
        for _ in range(self.steps):
            here = path[-1]
            newton = here.z + solved(here.precision, here.gradient, xp)
            path.append(expand(xp.clip(newton, *self.reach)))
        return path

    def mode(self, a0: Any, xp: Any = np) -> Expansion:
        return self.path(a0, xp)[-1]
