"""The formula of a `BlendedMixture`, as one template for both Stan and JAGS.

It gives each name one value, as JAGS requires. ``@`` stands for a prefix, ``<<...>>`` for a vector
of numbers and ``{...}`` for positions. The rest is spelled as `_STAN` and `_JAGS` say.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.blended import BLEND_RATIO, LARGEST_SHORTFALL, BlendedMixture

Numbers = Callable[[Array], str]

_STAN = {
    "<<": "[",
    ">>": "]'",
    "%*%": "*",
    "inprod": "dot_product",
    # Unlike log_determinant, this rejects a point that is no mode.
    "logdet(@precision)": "2 * sum(log(diagonal(cholesky_decompose(@precision))))",
}
_JAGS = {
    "<<": "c(",
    ">>": ")",
    "{": "c(",
    "}": ")",
    ".*": "*",
    "./": "/",
    "fmin": "min",
    "fmax": "max",
}
_STAN_TYPES = ("real", "vector", "matrix")  # by the number of axes


class _Definition(NamedTuple):
    """A named value. An expression with the index ``@i`` gives one entry, and is put in loops."""

    name: str
    expression: str
    shape: tuple[int, ...] = ()

    def written(self, equals: str, spelling: Mapping[str, str]) -> str:
        text = self.expression
        indices = ["@i", "@j"][: len(self.shape)] if re.search(r"@i\b", text) else []
        for old, new in spelling.items():
            text = text.replace(old, new)
        entry = f"[{', '.join(indices)}]" if indices else ""
        text = f"@{self.name}{entry} {equals} {text};"
        for index, size in reversed([*zip(indices, self.shape, strict=False)]):
            text = f"for ({index} in 1:{size}) {{ {text} }}"
        return text


def _template(curve: BlendedMixture, numbers: Numbers) -> Iterator[_Definition]:
    """From a0, define `blend`, the share of Laplace's method in log C, and its value `laplace`."""
    finder = curve.finder
    factors, terms, multiples, pairs, divisors = finder.polynomials.derivatives
    sources = len(curve.shares)
    size = len(pairs)  # the number of parameters
    count = factors.shape[1]  # of the monomials that the Hessian holds
    lowest = repr(curve.lowest)
    cell = f"((@i - 1) * {size} + @j)"  # the place of an entry in a flattened matrix

    def vector(values: Array) -> str:
        return f"<<{numbers(values.astype(float).ravel())}>>"

    def combined(name: str, rows: Array, weights: Sequence[str]) -> _Definition:
        """A weighted sum of rows. The last row has the weight 1, which `weights` leaves out."""
        parts = [f"{weight} * {vector(row)}" for weight, row in zip(weights, rows, strict=False)]
        return _Definition(name, "\n      + ".join([vector(rows[-1]), *parts]), (rows[0].size,))

    def hessian(basis: str) -> str:
        return f"inprod(@cells[(({cell} - 1) * {count} + 1):({cell} * {count})], {basis})"

    # The share of Laplace's method. Where that is 0, a0 is raised so that the rest stays finite.
    yield _Definition("shares", vector(curve.shares), (sources,))
    along = f"(inprod(a0, @shares) / {lowest} - 1) / {BLEND_RATIO - 1!r}"
    yield _Definition("along", f"fmin(fmax({along}, 0), 1)")
    yield _Definition("blend", "@along^2 * (3 - 2 * @along)")
    yield _Definition("a0", f"a0 + fmax({lowest} - inprod(a0, @shares), 0)", (sources,))
    yield _Definition("level", "inprod(@a0, @shares)")
    yield _Definition("parts", "@a0 .* @shares / @level", (sources,))

    # The polynomial of this a0, as in `Polynomials.at`.
    a0 = [f"@a0[{k}]" for k in range(1, sources + 1)]
    yield combined("combined", finder.polynomials.coefficients, a0)
    yield _Definition("linear", f"@combined[2:{size + 1}]", (size,))
    cells = f"@combined[{{{numbers(terms[pairs].ravel() + 1)}}}] .* {vector(multiples[pairs])}"
    yield _Definition("cells", cells, (size**2 * count,))
    # A last coordinate is held at 1, for the monomials of lower degree.
    for name, ends in zip(("low", "high"), finder.reach, strict=True):
        yield _Definition(name, vector(np.append(ends, 1)), (size + 1,))

    # Newton's steps, as in `ModeFinder.path`. Names end in the step's number, except at the mode.
    yield combined("normal", (finder.precisions + finder.precisions.swapaxes(1, 2)) / 2, a0)
    yield _Definition("precision0", f"@normal[{cell}]", (size, size))
    yield combined("slope0", finder.shifts, a0)
    before = "0"
    for step in [*map(str, range(1, finder.steps + 1)), ""]:
        newton = f"inverse(@precision{before}) %*% @slope{before}"
        if before != "0":
            newton = f"@z{before} + {newton}"
        yield _Definition(f"next{step}", newton, (size,))
        boxed = f"fmin(fmax(@next{step}[min(@i, {size})], @low[@i]), @high[@i])"
        yield _Definition(f"padded{step}", boxed, (size + 1,))
        yield _Definition(f"z{step}", f"@padded{step}[1:{size}]", (size,))
        product = " .* ".join(f"@padded{step}[{{{numbers(row + 1)}}}]" for row in factors)
        yield _Definition(f"basis{step}", product, (count,))
        yield _Definition(f"precision{step}", "-" + hessian(f"@basis{step}"), (size, size))
        yield _Definition(f"once{step}", f"@basis{step} ./ {vector(divisors[1])}", (count,))
        yield _Definition(f"to_slope{step}", hessian(f"@once{step}"), (size, size))
        yield _Definition(f"slope{step}", f"@linear + @to_slope{step} %*% @z{step}", (size,))
        before = step
    yield _Definition("shortfall", "inprod(@slope, inverse(@precision) %*% @slope) / 2")
    yield _Definition("twice", f"@basis ./ {vector(divisors[2])}", (count,))
    yield _Definition("to_value", hessian("@twice"), (size, size))
    yield _Definition("diagonal", "@precision[@i, @i]", (size,))
    yield _Definition("logdet", "logdet(@precision)")

    # The correction. Its 0th power is 1, so that row goes last.
    powers = [f"({lowest} / @level)^{p / 2}" for p in range(1, curve.correction.shape[1])]
    yield combined("weights", np.roll(curve.correction.T, -1, axis=0), powers)
    # As in `laplace_and_features`: each vector has its length, and the one scalar has None.
    features = {
        f"@basis[1:{curve.monomials}]": curve.monomials,
        "log(@diagonal / @level)": size,
        "1.0 ./ @diagonal": size,
        f"(@logdet - {size} * log(@level))": None,
        "@parts": sources,
        "@parts .* @parts": sources,
    }
    summands = ["@combined[1] + inprod(@linear + @to_value %*% @z, @z) - @logdet / 2"]
    first = 1
    for feature, length in features.items():
        if length is None:
            summands.append(f"@weights[{first}] * {feature}")
            first += 1
        else:
            summands.append(f"inprod(@weights[{first}:{first + length - 1}], {feature})")
            first += length
    yield _Definition("laplace", "\n      + ".join(summands))


def stan(curve: BlendedMixture, mixed: str, numbers: Numbers) -> list[str]:
    """`mixed` is the mixture's log C. Older versions of Stan want the declarations first."""
    definitions = list(_template(curve, numbers))
    lines = []
    for name, _, shape in definitions:
        sizes = str(list(shape)) if shape else ""
        lines.append(f"{_STAN_TYPES[len(shape)]}{sizes} @{name};")
    for definition in definitions:
        lines.append(definition.written("=", _STAN))
        if definition.name == "blend":
            lines.append(f"if (@blend == 0) return {mixed};")
    return [
        *lines,
        f"if (!(@shortfall <= {LARGEST_SHORTFALL!r}))",
        """  reject("log C is unknown at this a0: Newton's steps do not reach a mode");""",
        f"return (1 - @blend) * {mixed} + @blend * @laplace;",
    ]


def jags(curve: BlendedMixture, mixed: str, numbers: Numbers) -> list[str]:
    return [
        *(each.written("<-", _JAGS) for each in _template(curve, numbers)),
        "# Where Newton's steps do not reach a mode, log C is unknown. This stops JAGS there,",
        '# with "Non positive definite matrix in call to logdet".',
        f"@sign <- 1 - 2 * (@blend > 0) * (@shortfall > {LARGEST_SHORTFALL!r})",
        "@refusal <- logdet(@sign * @precision) - @logdet",
        f"log_c <- @outside + @refusal + (1 - @blend) * ({mixed}) + @blend * @laplace",
    ]
