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

_STAN = {"<<": "[", ">>": "]'", "%*%": "*", "inprod": "dot_product"}
# Unlike log_determinant, this rejects a point that is no mode.
_STAN["logdet(@precision)"] = "2 * sum(log(diagonal(cholesky_decompose(@precision))))"
_JAGS = {"<<": "c(", ">>": ")", "{": "c(", "}": ")", ".*": "*", "./": "/"}
_JAGS |= {"fmin": "min", "fmax": "max"}


class _Definition(NamedTuple):
    """If the expression has the indices ``@i`` and ``@j``, it gives one entry."""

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
    finder, sources, monomials = curve.finder, len(curve.shares), curve.monomials
    factors, terms, multiples, pairs, divisors = finder.polynomials.derivatives
    size, count, lowest = len(pairs), factors.shape[1], repr(curve.lowest)
    cell = f"((@i - 1) * {size} + @j)"

    def vector(values: Array) -> str:
        return f"<<{numbers(values.astype(float).ravel())}>>"

    def combined(name: str, rows: Array, weights: Sequence[str]) -> _Definition:
        """The last row has the weight 1."""
        parts = [f"{weight} * {vector(row)}" for weight, row in zip(weights, rows, strict=False)]
        return _Definition(name, "\n      + ".join([vector(rows[-1]), *parts]), (rows[0].size,))

    def hessian(basis: str) -> str:
        return f"inprod(@cells[(({cell} - 1) * {count} + 1):({cell} * {count})], {basis})"

    yield _Definition("shares", vector(curve.shares), (sources,))
    along = f"(inprod(a0, @shares) / {lowest} - 1) / {BLEND_RATIO - 1!r}"
    yield _Definition("along", f"fmin(fmax({along}, 0), 1)")
    yield _Definition("blend", "@along^2 * (3 - 2 * @along)")
    yield _Definition("a0", f"a0 + fmax({lowest} - inprod(a0, @shares), 0)", (sources,))
    yield _Definition("level", "inprod(@a0, @shares)")
    yield _Definition("parts", "@a0 .* @shares / @level", (sources,))
    a0 = [f"@a0[{k}]" for k in range(1, sources + 1)]
    yield combined("combined", finder.polynomials.coefficients, a0)
    yield _Definition("linear", f"@combined[2:{size + 1}]", (size,))
    cells = f"@combined[{{{numbers(terms[pairs].ravel() + 1)}}}] .* {vector(multiples[pairs])}"
    yield _Definition("cells", cells, (size**2 * count,))
    # A last coordinate is held at 1, for the monomials of lower degree.
    for name, ends in zip(("low", "high"), finder.reach, strict=True):
        yield _Definition(name, vector(np.append(ends, 1)), (size + 1,))

    yield combined("normal", (finder.precisions + finder.precisions.swapaxes(1, 2)) / 2, a0)
    yield _Definition("precision0", f"@normal[{cell}]", (size, size))
    yield combined("slope0", finder.shifts, a0)
    before, start = "0", ""
    for step in [*map(str, range(1, finder.steps + 1)), ""]:
        newton = f"{start}inverse(@precision{before}) %*% @slope{before}"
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
        before, start = step, f"@z{step} + "
    yield _Definition("shortfall", "inprod(@slope, inverse(@precision) %*% @slope) / 2")
    yield _Definition("twice", f"@basis ./ {vector(divisors[2])}", (count,))
    yield _Definition("to_value", hessian("@twice"), (size, size))
    yield _Definition("diagonal", "@precision[@i, @i]", (size,))
    yield _Definition("logdet", "logdet(@precision)")

    powers = [f"({lowest} / @level)^{p / 2}" for p in range(1, curve.correction.shape[1])]
    yield combined("weights", np.roll(curve.correction.T, -1, axis=0), powers)
    features = {
        f"@basis[1:{monomials}]": monomials,
        "log(@diagonal / @level)": size,
        "1.0 ./ @diagonal": size,
        f"(@logdet - {size} * log(@level))": 1,
        "@parts": sources,
        "@parts .* @parts": sources,
    }
    summands, end = ["@combined[1] + inprod(@linear + @to_value %*% @z, @z) - @logdet / 2"], 0
    for feature, length in features.items():
        end += length
        several = f"inprod(@weights[{end - length + 1}:{end}], {feature})"
        summands.append(several if feature[0] != "(" else f"@weights[{end}] * {feature}")
    yield _Definition("laplace", "\n      + ".join(summands))


def stan(curve: BlendedMixture, mixed: str, numbers: Numbers) -> list[str]:
    """`mixed` is the mixture's log C. Older versions of Stan want the declarations first."""
    definitions, lines = list(_template(curve, numbers)), []
    for name, _, shape in definitions:
        lines.append(f"{('real', 'vector', 'matrix')[len(shape)]}{list(shape) or ''} @{name};")
    for each in definitions:
        lines.append(each.written("=", _STAN))
        lines += [f"if (@blend == 0) return {mixed};"] * (each.name == "blend")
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
