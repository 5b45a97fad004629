"""The log C of a `BlendedMixture` and its gradient, as loops for Numba.

As a PyTensor graph it takes five to fifteen times as long to compile, and is slower to run.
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
    inverse, log_determinant = matrix.copy(), 0.0
    for i in range(len(matrix)):
        pivot, inverse[i, i] = inverse[i, i], 1.0
        log_determinant += np.log(pivot)
        for j in range(len(matrix)):
            inverse[i, j] /= pivot
        for j in range(len(matrix)):
            if j != i:
                weight, inverse[j, i] = inverse[j, i], 0.0
                _add(inverse[j], -weight, inverse[i])
    return inverse, log_determinant


@_compiled
def _step(z: Array, precision: Array, gradient: Array, reach: Array) -> None:
    inverse, _ = _invert(precision)
    for i in range(len(z)):
        z[i] = min(max(z[i] + _dot(inverse[i], gradient), reach[0, i]), reach[1, i])


@_compiled
def _expand(z: Array, combined: Array, table: Array, layout: Any) -> Any:
    """See `Polynomials.at`."""
    factors, _, _, pairs, divisors = layout
    size, bases = len(z), np.empty(divisors.shape)
    for monomial in range(factors.shape[1]):
        product = 1.0
        for axis in factors[:, monomial]:
            product *= z[axis] if axis < size else 1.0
        for order in range(3):
            bases[order, monomial] = product / divisors[order, monomial]
    gradient, precision = combined[1 : 1 + size].copy(), np.empty((size, size))
    value = combined[0] + _dot(gradient, z)
    for i in range(size):
        for j in range(i + 1):
            row, both = table[pairs[i, j]], 1.0 if i == j else 2.0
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
    layout: Any,
    count: int,
) -> Array:
    """The gradient in the coefficients, of the mode's value and of a function of its shape."""
    factors, terms, multiples, pairs, _ = layout
    size = len(z)
    for i in range(size):
        for j in range(size):
            _add(by_basis, -by_precision[i, j], table[pairs[i, j]])
    by_z, pull, found = np.zeros(size), np.empty(size), np.zeros(count)
    for monomial in range(factors.shape[1]):
        for axis in factors[:, monomial]:
            if axis < size and z[axis]:
                by_z[axis] += by_basis[monomial] * bases[0, monomial] / z[axis]
    found[0] = 1.0
    for i in range(size):
        pull[i] = _dot(inverse[i], by_z)  # a change in the gradient moves the mode
        found[1 + i] = z[i] + pull[i]
    for i in range(size):
        for j in range(i + 1):
            pair, both = pairs[i, j], 1.0 if i == j else 2.0
            crossed = (pull[i] * z[j] + pull[j] * z[i]) / 2
            for monomial in range(terms.shape[1]):
                part = z[i] * z[j] * bases[2, monomial] + crossed * bases[1, monomial]
                part -= by_precision[i, j] * bases[0, monomial]
                found[terms[pair, monomial]] += both * multiples[pair, monomial] * part
    return found


@_compiled
def _corrected_laplace(a0: Array, finder: Any, layout: Any, rest: Any) -> tuple[float, Array]:
    coefficients, precisions, shifts, reach, steps, largest_shortfall = finder
    shares, lowest, correction = rest
    _, terms, multiples, _, _ = layout
    size, sources, level = shifts.shape[1], len(a0), _dot(a0, shares)
    combined, table, z = _combine(a0, coefficients), multiples.copy(), np.zeros(size)
    for pair in range(len(terms)):
        for monomial in range(terms.shape[1]):
            table[pair, monomial] *= combined[terms[pair, monomial]]
    precision, gradient = _combine(a0, precisions).reshape(size, size), _combine(a0, shifts)
    for _ in range(steps + 1):
        _step(z, precision, gradient, reach)
        value, gradient, precision, bases = _expand(z, combined, table, layout)
    inverse, log_determinant = _invert(precision)
    shortfall = 0.0
    for i in range(size):
        shortfall += gradient[i] * _dot(inverse[i], gradient) / 2
    if not shortfall <= largest_shortfall:
        value = np.nan

    powers, by_level = np.empty((2, correction.shape[1])), 0.0
    for power in range(correction.shape[1]):
        powers[0, power] = (lowest / level) ** (power / 2)
        powers[1, power] = -power / 2 * powers[0, power] / level
    value -= log_determinant / 2
    monomials = len(correction) - 2 * size - 1 - 2 * sources
    by_a0, by_basis = np.zeros(sources), np.zeros(terms.shape[1])
    by_precision = np.zeros((size, size))
    for index in range(len(correction)):
        weight, place = _dot(correction[index], powers[0]), index - monomials
        if place < 0:
            feature, by_basis[index] = bases[0, index], weight
        elif place < size:
            feature = np.log(precision[place, place] / level)
            by_precision[place, place] += weight / precision[place, place]
            by_level -= weight / level
        elif place < 2 * size:
            feature = 1 / precision[place - size, place - size]
            by_precision[place - size, place - size] -= weight * feature**2
        elif place == 2 * size:
            feature = log_determinant - size * np.log(level)
            _add(by_precision.ravel(), weight - 0.5, inverse.ravel())
            by_level -= size * weight / level
        else:
            exponent, source = divmod(place - 2 * size - 1 + sources, sources)
            part = a0[source] * shares[source] / level
            feature = part**exponent
            by_a0[source] += weight * exponent * part ** (exponent - 1) * shares[source] / level
            by_level -= weight * exponent * feature / level
        value += weight * feature
        by_level += feature * _dot(correction[index], powers[1])
    found = _by_coefficient(z, table, bases, by_precision, by_basis, inverse, layout, len(combined))
    for source in range(sources):
        by_a0[source] += _dot(coefficients[source], found) + by_level * shares[source]
    return value, by_a0


@_compiled
def _mixture(a0: Array, terms: Array) -> tuple[float, Array]:
    """`terms` has a row of rates for each source, and then the log weights."""
    weights, top, total = _combine(a0, terms), -np.inf, 0.0
    for exponent in weights:
        top = max(top, exponent)
    for index in range(len(weights)):
        weights[index] = np.exp(weights[index] - top) if weights[index] > top - 40 else 0.0
        total += weights[index]
    gradient = np.empty(len(a0))
    for source in range(len(a0)):
        gradient[source] = _dot(terms[source], weights) / total
    return top + np.log(total), gradient


@_compiled
def values_and_gradients(
    a0: Array, terms: Array, finder: Any, layout: Any, rest: Any, ratio: float
) -> tuple[Array, Array]:
    """For rows of a0. The blend ends at `ratio` times the lowest level."""
    values, gradients = np.zeros(len(a0)), np.zeros(a0.shape)
    shares, lowest, _ = rest
    for row in range(len(a0)):
        here, width = a0[row].copy(), lowest * (ratio - 1)
        along = min(max((_dot(here, shares) - lowest) / width, 0.0), 1.0)
        share, slope = along**2 * (3 - 2 * along), 6 * along * (1 - along) / width
        if along != 1:
            value, gradient = _mixture(here, terms)
            values[row] += (1 - share) * value
            _add(gradients[row], 1 - share, gradient)
            _add(gradients[row], -slope * value, shares)
        if along > 0:
            value, gradient = _corrected_laplace(here, finder, layout, rest)
            values[row] += share * value
            _add(gradients[row], share, gradient)
            _add(gradients[row], slope * value, shares)
    return values, gradients
