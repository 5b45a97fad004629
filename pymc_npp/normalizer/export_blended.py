"""The statements that define a `BlendedMixture` in Stan and in JAGS, given its mixture's terms."""

from collections.abc import Callable

from pymc_npp.common import Array
from pymc_npp.normalizer.blended import BLEND_RATIO, LARGEST_SHORTFALL, BlendedMixture

Numbers = Callable[[Array], str]


def _tables(curve: BlendedMixture) -> tuple[Array, Array, Array, Array]:
    """With positions that count from 1, and a row for every cell of the Hessian."""
    factors, terms, multiples, pairs, divisors = curve.finder.polynomials.derivatives
    return factors + 1, terms[pairs.ravel()] + 1, multiples[pairs.ravel()], divisors


def _combined(rows: Array, vector: Numbers, a0: str) -> str:
    weighted = (f"{a0}[{k}] * {vector(row.ravel())}" for k, row in enumerate(rows[:-1], 1))
    return "\n      + ".join([vector(rows[-1].ravel()), *weighted])


def _blend(curve: BlendedMixture, level: str) -> str:
    return f"({level} / {curve.lowest!r} - 1) / {BLEND_RATIO - 1!r}"


def stan(curve: BlendedMixture, numbers: Numbers) -> list[str]:
    def vector(values: Array) -> str:
        return f"[{numbers(values.astype(float))}]'"

    finder, (factors, terms, multiples, divisors) = curve.finder, _tables(curve)
    size, count, sources = finder.reach.shape[1], factors.shape[1], len(curve.shares)
    coefficients, (features, powers) = finder.polynomials.coefficients, curve.correction.shape
    square = f"{size}, {size})"
    return [
        f"vector[{sources}] parts = a0 .* {vector(curve.shares)};",
        "real level = sum(parts);",
        f"real along = fmin(fmax({_blend(curve, 'level')}, 0), 1);",
        "real share = along^2 * (3 - 2 * along);",
        "if (along > 0) {",
        f"  vector[{coefficients.shape[1]}] combined = {_combined(coefficients, vector, 'a0')};",
        f"  matrix[{size**2}, {count}] cells = to_matrix(combined[{{{numbers(terms.T.ravel())}}}]",
        f"      .* {vector(multiples.T.ravel())}, {size**2}, {count});",
        f"  matrix[{size}, {size}] precision = to_matrix(",
        f"      {_combined(finder.precisions, vector, 'a0')}, {square};",
        f"  vector[{size}] slope = {_combined(finder.shifts, vector, 'a0')};",
        f"  vector[{size}] low = {vector(finder.reach[0])};",
        f"  vector[{size}] high = {vector(finder.reach[1])};",
        f"  vector[{size}] linear = combined[2:{size + 1}];",
        f"  vector[{size + 1}] padded = append_row(rep_vector(0, {size}), 1);",
        f"  vector[{size}] z;",
        f"  vector[{count}] basis;",
        f"  vector[{powers}] powers;",
        f"  vector[{features}] features;",
        "  real value;",
        f"  for (newton in 0:{finder.steps}) {{",
        f"    z = padded[1:{size}] + precision \\ slope;",
        f"    for (i in 1:{size}) z[i] = fmin(fmax(z[i], low[i]), high[i]);",
        "    padded = append_row(z, 1);",
        f"    basis = {' .* '.join(f'padded[{{{numbers(row)}}}]' for row in factors)};",
        f"    precision = -to_matrix(cells * basis, {square};",
        f"    slope = linear + to_matrix(cells * (basis ./ {vector(divisors[1])}), {square} * z;",
        "  }",
        f"  if (!(dot_product(slope, precision \\ slope) / 2 <= {LARGEST_SHORTFALL!r}))",
        """    reject("log C is unknown at this a0: Newton's steps do not reach a mode");""",
        "  value = combined[1] + dot_product(linear, z)",
        # Unlike log_determinant, this rejects a point that is no mode.
        "      - sum(log(diagonal(cholesky_decompose(precision))))",
        f"      + z' * to_matrix(cells * (basis ./ {vector(divisors[2])}), {square} * z;",
        f"  for (i in 1:{powers}) powers[i] = ({curve.lowest!r} / level)^((i - 1) / 2.0);",
        f"  features = append_row(append_row(basis[1:{curve.monomials}],",
        "      append_row(log(diagonal(precision) / level), inv(diagonal(precision)))),",
        "      append_row(log_determinant(precision / level),",
        "      append_row(parts / level, square(parts / level))));",
        f"  value += powers' * to_matrix({vector(curve.correction.ravel())},",
        f"      {powers}, {features}) * features;",
        "  return (1 - share) * log_sum_exp(terms) + share * value;",
        "}",
        "return log_sum_exp(terms);",
    ]


def jags(curve: BlendedMixture, mixed: str, numbers: Numbers) -> list[str]:
    """`mixed` is the mixture's log C. Names start with ``@``, which stands for a prefix."""

    def vector(values: Array) -> str:
        return f"c({numbers(values)})"

    finder, (factors, terms, multiples, divisors) = curve.finder, _tables(curve)
    size, count, last = finder.reach.shape[1], factors.shape[1], finder.steps + 1
    features, powers = curve.correction.shape
    axes, each = f"1:{size}", f"1:{count}"
    product = " * ".join(f"@z[@s, @factor_{k}[@m]]" for k in range(len(factors)))
    return [
        f"@shares <- {vector(curve.shares)}",
        f"@along <- min(max({_blend(curve, 'inprod(a0, @shares)')}, 0), 1)",
        "@blend <- @along^2 * (3 - 2 * @along)",
        f"@a0 <- a0 + max({curve.lowest!r} - inprod(a0, @shares), 0)",
        "@level <- inprod(@a0, @shares)",
        "@parts <- @a0 * @shares / @level",
        f"@combined <- {_combined(finder.polynomials.coefficients, vector, '@a0')}",
        f"@cells <- @combined[{vector(terms.ravel())}] * {vector(multiples.ravel())}",
        f"@first_precision <- {_combined(finder.precisions, vector, '@a0')}",
        f"@slope[1, {axes}] <- {_combined(finder.shifts, vector, '@a0')}",
        f"@low <- {vector(finder.reach[0])}",
        f"@high <- {vector(finder.reach[1])}",
        *(f"@factor_{k} <- {vector(row)}" for k, row in enumerate(factors)),
        *(f"@divisor_{k} <- {vector(divisors[k])}" for k in (1, 2)),
        f"for (@i in {axes}) {{",
        "  @from[1, @i] <- 0",
        f"  @diagonal[@i] <- @precision[{last + 1}, @i, @i]",
        f"  for (@j in {axes}) {{",
        f"    @precision[1, @i, @j] <- @first_precision[(max(@i, @j) - 1) * {size} + min(@i, @j)]",
        f"    @row[@i, @j, {each}] <- @cells[(((@i - 1) * {size} + @j - 1) * {count} + 1)",
        f"        :(((@i - 1) * {size} + @j) * {count})]",
        f"    @for_value[@i, @j] <- inprod(@row[@i, @j, ], @basis[{last}, ] / @divisor_2)",
        "  }",
        "}",
        f"for (@s in 1:{last}) {{",
        f"  @to[@s, {axes}] <- @from[@s, ] + inverse(@precision[@s, , ]) %*% @slope[@s, ]",
        f"  @z[@s, {size + 1}] <- 1",
        f"  for (@m in {each}) {{ @basis[@s, @m] <- {product} }}",
        f"  for (@i in {axes}) {{",
        "    @z[@s, @i] <- min(max(@to[@s, @i], @low[@i]), @high[@i])",
        "    @from[@s + 1, @i] <- @z[@s, @i]",
        f"    for (@j in {axes}) {{",
        "      @precision[@s + 1, @i, @j] <- -inprod(@row[@i, @j, ], @basis[@s, ])",
        "      @for_slope[@s, @i, @j] <- inprod(@row[@i, @j, ], @basis[@s, ] / @divisor_1)",
        "    }",
        "    @slope[@s + 1, @i] <- @combined[1 + @i]",
        f"        + inprod(@for_slope[@s, @i, ], @z[@s, {axes}])",
        "  }",
        "}",
        f"@mode <- @z[{last}, {axes}]",
        f"@shortfall <- inprod(@slope[{last + 1}, ],",
        f"      inverse(@precision[{last + 1}, , ]) %*% @slope[{last + 1}, ]) / 2",
        "# Where Newton's steps do not reach a mode, log C is unknown. This stops JAGS there,",
        '# with "Non positive definite matrix in call to logdet".',
        f"@sign <- 1 - 2 * (@along > 0) * (@shortfall > {LARGEST_SHORTFALL!r})",
        f"@logdet <- logdet(@sign * @precision[{last + 1}, , ])",
        f"@features <- c(@basis[{last}, 1:{curve.monomials}], log(@diagonal / @level),",
        f"      1 / @diagonal, @logdet - {size} * log(@level), @parts, @parts * @parts)",
        f"@weights <- {vector(curve.correction.T.ravel())}",
        f"for (@p in 1:{powers}) {{",
        f"  @correction[@p] <- ({curve.lowest!r} / @level)^((@p - 1) / 2)",
        f"      * inprod(@features, @weights[((@p - 1) * {features} + 1):(@p * {features})])",
        "}",
        f"@laplace <- @combined[1] + inprod(@combined[2:{size + 1}] + @for_value %*% @mode, @mode)",
        "      - @logdet / 2 + sum(@correction)",
        f"log_c <- @outside + (1 - @blend) * ({mixed}) + @blend * @laplace",
    ]
