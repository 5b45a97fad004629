"""The log C of a `BlendedMixture` and its gradient, as loops for Numba.

As a PyTensor graph it takes five to fifteen times as long to compile, and is slower to run.
The formula is that of `blended.py`. The gradient is worked backward by hand: ``by_x`` is the
derivative of log C by x. Start at `values_and_gradients`, at the end.
"""

from typing import Any

import numba
import numpy as np

from pymc_npp.basics.types import Array

_compiled: Any = numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")


@_compiled
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@_compiled
def _add(total: Array, weight: float, values: Array) -> None:
    for index in range(len(total)):
        total[index] += weight * values[index]


@_compiled
def _combine(a0: Array, rows: Array) -> Array:
    """Weight the rows by a0, and add the last."""
    total = rows[-1].copy()
    for source in range(len(a0)):
        _add(total, a0[source], rows[source])
    return total


@_compiled
def _invert(matrix: Array) -> tuple[Array, float]:
    """By sweeping. The log determinant is NaN unless the matrix is positive definite."""
    inverse = matrix.copy()
    log_determinant = 0.0
    for i in range(len(matrix)):
        pivot = inverse[i, i]
        inverse[i, i] = 1.0
        log_determinant += np.log(pivot)
        for j in range(len(matrix)):
            inverse[i, j] /= pivot
        for j in range(len(matrix)):
            if j != i:
                weight = inverse[j, i]
                inverse[j, i] = 0.0
                _add(inverse[j], -weight, inverse[i])
    return inverse, log_determinant


@_compiled
def _step(z: Array, precision: Array, gradient: Array, reach: Array) -> None:
    """Take one of Newton's steps in place, within the box `reach`."""
    inverse, _ = _invert(precision)
    for i in range(len(z)):
        z[i] = min(max(z[i] + _dot(inverse[i], gradient), reach[0, i]), reach[1, i])


@_compiled
def _expand(z: Array, combined: Array, table: Array, derivatives: Any) -> Any:
    """As `Polynomials.at`. The `bases` are the monomials over each row of the divisors."""
    factors, _, _, pairs, divisors = derivatives
    size = len(z)
    bases = np.empty(divisors.shape)
    for monomial in range(factors.shape[1]):
        product = 1.0
        for axis in factors[:, monomial]:
            product *= z[axis] if axis < size else 1.0
        for order in range(3):
            bases[order, monomial] = product / divisors[order, monomial]
    gradient = combined[1 : 1 + size].copy()
    precision = np.empty((size, size))
    value = combined[0] + _dot(gradient, z)
    for i in range(size):
        for j in range(i + 1):
            row = table[pairs[i, j]]
            both = 1.0 if i == j else 2.0  # (i, j) stands for (j, i) too
            precision[i, j] = precision[j, i] = -_dot(row, bases[0])
            slope = _dot(row, bases[1]) * both / 2
            gradient[i] += slope * z[j]
            gradient[j] += slope * z[i]
            value += both * _dot(row, bases[2]) * z[i] * z[j]
    return value, gradient, precision, bases


@_compiled
def _by_coefficient(
    z: Array,
    table: Array,
    bases: Array,
    by_precision: Array,
    by_basis: Array,
    inverse: Array,
    derivatives: Any,
    count: int,
) -> Array:
    """The gradient of log C in the `count` coefficients of the combined polynomial.

    They act on the height of the mode, and through the mode's precision and monomials, whose
    derivatives are `by_precision` and `by_basis`. The latter is overwritten.
    """
    factors, terms, multiples, pairs, _ = derivatives
    size = len(z)
    for i in range(size):
        for j in range(size):
            _add(by_basis, -by_precision[i, j], table[pairs[i, j]])
    by_z = np.zeros(size)
    for monomial in range(factors.shape[1]):
        for axis in factors[:, monomial]:
            if axis < size and z[axis] != 0:
                by_z[axis] += by_basis[monomial] * bases[0, monomial] / z[axis]
    pull = np.empty(size)
    found = np.zeros(count)
    found[0] = 1.0
    for i in range(size):
        pull[i] = _dot(inverse[i], by_z)  # a change in the gradient moves the mode
        found[1 + i] = z[i] + pull[i]
    for i in range(size):
        for j in range(i + 1):
            pair = pairs[i, j]
            both = 1.0 if i == j else 2.0
            crossed = (pull[i] * z[j] + pull[j] * z[i]) / 2
            for monomial in range(terms.shape[1]):
                part = z[i] * z[j] * bases[2, monomial] + crossed * bases[1, monomial]
                part -= by_precision[i, j] * bases[0, monomial]
                found[terms[pair, monomial]] += both * multiples[pair, monomial] * part
    return found


@_compiled
def _corrected_laplace(a0: Array, finder: Any, derivatives: Any, blend: Any) -> tuple[float, Array]:
    """As `BlendedMixture._corrected`, with its gradient in a0."""
    coefficients, precisions, shifts, reach, steps, largest_shortfall = finder
    shares, lowest, correction = blend
    _, terms, multiples, _, _ = derivatives
    size = shifts.shape[1]
    sources = len(a0)
    level = _dot(a0, shares)

    # Find the mode.
    combined = _combine(a0, coefficients)
    table = multiples.copy()
    for pair in range(len(terms)):
        for monomial in range(terms.shape[1]):
            table[pair, monomial] *= combined[terms[pair, monomial]]
    z = np.zeros(size)
    precision = _combine(a0, precisions).reshape(size, size)
    gradient = _combine(a0, shifts)
    for _ in range(steps + 1):
        _step(z, precision, gradient, reach)
        value, gradient, precision, bases = _expand(z, combined, table, derivatives)
    inverse, log_determinant = _invert(precision)
    shortfall = 0.0
    for i in range(size):
        shortfall += gradient[i] * _dot(inverse[i], gradient) / 2
    if not shortfall <= largest_shortfall:
        value = np.nan

    # The powers of the level, and in a second row their slopes in it.
    powers = np.empty((2, correction.shape[1]))
    for power in range(correction.shape[1]):
        powers[0, power] = (lowest / level) ** (power / 2)
        powers[1, power] = -power / 2 * powers[0, power] / level
    value -= log_determinant / 2

    # Add each feature times its weight, in the order of `laplace_and_features`.
    monomials = len(correction) - 2 * size - 1 - 2 * sources
    by_level = 0.0
    by_a0 = np.zeros(sources)
    by_basis = np.zeros(terms.shape[1])
    by_precision = np.zeros((size, size))
    for index in range(len(correction)):
        weight = _dot(correction[index], powers[0])
        place = index - monomials
        if place < 0:
            feature = bases[0, index]
            by_basis[index] = weight
        elif place < size:
            feature = np.log(precision[place, place] / level)
            by_precision[place, place] += weight / precision[place, place]
            by_level -= weight / level
        elif place < 2 * size:
            feature = 1 / precision[place - size, place - size]
            by_precision[place - size, place - size] -= weight * feature**2
        elif place == 2 * size:
            feature = log_determinant - size * np.log(level)
            # The half is for Laplace's own log determinant.
            _add(by_precision.ravel(), weight - 0.5, inverse.ravel())
            by_level -= size * weight / level
        else:
            # Each source's part of the level, and then its square.
            exponent, source = divmod(place - 2 * size - 1 + sources, sources)
            part = a0[source] * shares[source] / level
            feature = part**exponent
            by_a0[source] += weight * exponent * part ** (exponent - 1) * shares[source] / level
            by_level -= weight * exponent * feature / level
        value += weight * feature
        by_level += feature * _dot(correction[index], powers[1])
    by_coefficient = _by_coefficient(
        z, table, bases, by_precision, by_basis, inverse, derivatives, len(combined)
    )
    for source in range(sources):
        by_a0[source] += _dot(coefficients[source], by_coefficient) + by_level * shares[source]
    return value, by_a0


@_compiled
def _mixture(a0: Array, terms: Array) -> tuple[float, Array]:
    """`terms` has a row of rates for each source, and then the log weights."""
    weights = _combine(a0, terms)
    top = -np.inf
    for exponent in weights:
        top = max(top, exponent)
    total = 0.0
    for index in range(len(weights)):
        weights[index] = np.exp(weights[index] - top) if weights[index] > top - 40 else 0.0
        total += weights[index]
    gradient = np.empty(len(a0))
    for source in range(len(a0)):
        gradient[source] = _dot(terms[source], weights) / total
    return top + np.log(total), gradient


@_compiled
def values_and_gradients(
    a0: Array, terms: Array, finder: Any, derivatives: Any, blend: Any, ratio: float
) -> tuple[Array, Array]:
    """For rows of a0. The blend ends at `ratio` times the lowest level."""
    values, gradients = np.zeros(len(a0)), np.zeros(a0.shape)
    shares, lowest, _ = blend
    for row in range(len(a0)):
        here = a0[row].copy()
        width = lowest * (ratio - 1)
        along = min(max((_dot(here, shares) - lowest) / width, 0.0), 1.0)
        share = along**2 * (3 - 2 * along)
        slope = 6 * along * (1 - along) / width  # of the share, in the level
        if along != 1:
            value, gradient = _mixture(here, terms)
            values[row] += (1 - share) * value
            _add(gradients[row], 1 - share, gradient)
            _add(gradients[row], -slope * value, shares)
        if along > 0:
            value, gradient = _corrected_laplace(here, finder, derivatives, blend)
            values[row] += share * value
            _add(gradients[row], share, gradient)
            _add(gradients[row], slope * value, shares)
    return values, gradients
