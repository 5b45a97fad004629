"""Least squares on monomials that are chosen as it goes: grow the set, fit, and prune."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_npp.basics.threads import parallel_map
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.polynomials import Polynomials, factors_of, locator, with_one

_HIGHEST_DEGREE = 20
_NORMAL_DEGREE = 10  # beyond this, the normal equations lose every digit
_RIDGE = 1e-13
_SIGNIFICANT = 6.0  # a term is kept if its loss is this many times that of a needless term


def _ordered(powers: Array) -> Array:
    """By rising degree, and then with the earlier coordinates first."""
    return powers[np.lexsort([*-powers.T[::-1], powers.sum(axis=1)])]


def _distinct(powers: Array) -> tuple[Array, Array]:
    """The rows that differ, and how often each occurs."""
    # Each row is viewed as one string of bytes, which is quicker to sort.
    rows = np.ascontiguousarray(powers, dtype=np.int8).view(f"V{powers.shape[1]}")
    found, counts = np.unique(rows, return_counts=True)
    return found.view(np.int8).reshape(-1, powers.shape[1]).astype(int), counts


def grown(powers: Array) -> Array:
    """Add each monomial that has all its divisors among these."""
    dimension = powers.shape[1]
    steps = powers[powers.sum(axis=1) < _HIGHEST_DEGREE, None] + np.eye(dimension, dtype=int)
    reached, routes = _distinct(steps.reshape(-1, dimension))
    # A monomial is reached once from each divisor, and has one for each coordinate in it.
    complete = reached[routes == np.count_nonzero(reached, axis=1)]
    return _ordered(_distinct(np.vstack([powers, complete]))[0])


def with_divisors(powers: Array) -> Array:
    """Add every monomial that divides one of these."""
    while True:
        lower = (powers[:, None] - np.eye(powers.shape[1], dtype=int)).reshape(-1, powers.shape[1])
        more = _distinct(np.vstack([powers, lower[(lower >= 0).all(axis=1)]]))[0]
        if len(more) == len(powers):
            return _ordered(more)
        powers = more


def up_to_degree(dimension: int, degree: int) -> Array:
    powers = np.zeros((1, dimension), int)
    for _ in range(degree):
        powers = grown(powers)
    return powers


class Fit(NamedTuple):
    polynomials: Polynomials
    residuals: Array  # for each polynomial, the root mean square weighted error at new points
    losses: Array  # for each term, the rise in the sum of squares without it
    root: Array  # ``root @ root.T`` is the coefficients' covariance, for a residual of 1

    @property
    def residual(self) -> float:
        return float(np.sqrt(np.mean(self.residuals**2)))

    def pruned(self, count: int) -> Array:
        """Up to `count` useful terms, with their divisors and all up to the second degree."""
        powers = self.polynomials.powers.astype(int)
        losses = np.where(powers.sum(axis=1) <= 2, np.inf, self.losses)
        noise = len(self.polynomials.coefficients) * self.residual**2  # a needless term's loss
        count = min(count, int((losses > _SIGNIFICANT * noise).sum()))
        return with_divisors(powers[np.argsort(-losses)[:count]])


def design_at(z: Array, weights: Array, powers: Array) -> Array:
    """Each monomial at each point, times that point's weight: (term, point)."""
    design = np.empty((len(powers), len(z)))
    columns = z.T.copy()
    design[0] = weights
    # Each monomial is an earlier one times a coordinate.
    axes = factors_of(powers)[0, 1:]
    earlier = locator(powers)(powers[1:] - np.eye(z.shape[1], dtype=int)[axes])
    for row, divisor, axis in zip(design[1:], earlier, axes, strict=True):
        np.multiply(design[divisor], columns[axis], out=row)
    return design


def smoothed_design(polynomials: Polynomials, z: Array, drifts: Array, covariances: Array) -> Array:
    """By term, ``value + drift @ gradient + trace(covariance @ hessian) / 2`` at each point."""
    factors, terms, multiples, pairs, divisors = polynomials.derivatives
    basis = with_one(z).T.copy()[factors].prod(axis=0)
    design = np.zeros((len(polynomials.powers), len(z)))
    design[0] = 1
    design[1 : 1 + len(pairs)] = (z + drifts).T
    for i, j in zip(*np.triu_indices(len(pairs)), strict=True):
        held = np.flatnonzero(multiples[pairs[i, j]])
        crossed = (drifts[:, i] * z[:, j] + drifts[:, j] * z[:, i]) / 2
        scales = multiples[pairs[i, j], held] / divisors[:, held] * (1 if i == j else 2)
        parts = scales.T @ np.array([covariances[:, i, j] / 2, crossed, z[:, i] * z[:, j]])
        parts *= basis[held]
        design[terms[pairs[i, j], held]] += parts
    return design


def values_at(polynomials: Polynomials, z: Array) -> Array:
    design = design_at(z, np.ones(len(z)), polynomials.powers.astype(int))
    return (polynomials.coefficients @ design).T


def _by_normal_equations(designs: list[Array], wanted: list[Array]) -> tuple[Array, Array]:
    """Return the design's triangular factor, and the coefficients. Each list has two halves."""
    grams = parallel_map(lambda design: design @ design.T, designs)
    gram = np.add(grams[0], grams[1], out=grams[0])
    gram[np.diag_indices_from(gram)] *= 1 + _RIDGE * len(gram) ** 0.5
    factor = linalg.cholesky(gram.T, overwrite_a=True, check_finite=False)
    moments = designs[0] @ wanted[0] + designs[1] @ wanted[1]
    return factor, linalg.cho_solve((factor, False), moments, check_finite=False)


def _by_qr(designs: list[Array], wanted: list[Array]) -> tuple[Array, Array]:
    """Like `_by_normal_equations`, several times slower and with twice the digits."""
    terms = len(designs[0])
    table = np.hstack([np.hstack(designs).T, np.vstack(wanted)])
    factor, rotated = np.hsplit(np.linalg.qr(table, mode="r")[:terms], [terms])
    return factor, linalg.solve_triangular(factor, rotated)


def fit_polynomials(z: Array, values: Array, weights: Array, powers: Array) -> Fit:
    """Fit each column of `values` at the points z. `weights` multiply residuals."""
    # The sums of squares are taken about a plane, or rounding would swamp them.
    plane = np.linalg.lstsq(with_one(z), values, rcond=None)[0]
    wanted = (values - with_one(z) @ plane) * weights[:, None]
    halves = [np.s_[: len(z) // 2], np.s_[len(z) // 2 :]]
    designs = parallel_map(lambda rows: design_at(z[rows], weights[rows], powers), halves)
    is_steep = powers.sum(axis=1).max() > _NORMAL_DEGREE
    solve = _by_qr if is_steep else _by_normal_equations
    factor, coefficients = solve(designs, [wanted[rows] for rows in halves])
    root = linalg.lapack.dtrtri(factor, overwrite_c=True)[0]
    losses = (coefficients**2).sum(axis=1) / np.einsum("ij,ij->i", root, root)
    residuals = wanted - np.vstack([design.T @ coefficients for design in designs])
    # The plane has its constant last, and the polynomials have theirs first.
    coefficients[: 1 + z.shape[1]] += np.roll(plane, 1, axis=0)
    # Generalized cross-validation.
    typical = np.sqrt(np.mean(residuals**2, axis=0)) / (1 - len(powers) / len(z))
    polynomials = Polynomials(powers, coefficients.T)
    return Fit(polynomials, typical, losses, root.astype(float if is_steep else np.float32))
