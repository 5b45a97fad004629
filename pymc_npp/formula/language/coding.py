"""Decide, for each factor of each term, whether it gets a column for its first level too.

R gives it one unless the rest of the term is already in the model. Its matrix may then repeat
itself, and R drops columns as it fits. Here they are never made, and the span is the same.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from pymc_npp.formula.language.syntax import Node, is_call
from pymc_npp.formula.language.terms import Formula, Product

MOST_FACTORS = 8  # in one term

# A product in which each factor is a contrast. Different ones share no direction.
Contrast = frozenset[Node]


class Coded(NamedTuple):
    """A product of variables, of which some factors have a column for every level."""

    variables: Product
    with_every_level: frozenset[Node] = frozenset()


def coded_terms(
    formula: Formula, factors: Collection[Node], arm: Node | None
) -> dict[Product, list[Coded]]:
    """The treatment `arm` is always a contrast, so `arm + arm:age` gains the term `age`."""
    spanned: set[Contrast] = {frozenset()}
    found: dict[Product, list[Coded]] = {}
    for position, term in enumerate(formula.terms):
        if sum(variable in factors for variable in term) > MOST_FACTORS:
            raise formula.error(f"a term has over {MOST_FACTORS} factors. Keep fewer of them.")
        earlier = formula.terms[:position]
        full = [v for v in term if v in factors and not _has_margin(term, v, earlier)]
        new = [contrast for contrast in _contrasts(term, full) if contrast not in spanned]
        spanned.update(new)
        if of_controls := [contrast for contrast in new if arm not in contrast]:
            found[tuple(v for v in term if v != arm)] = _merged(term, of_controls, full)
        if of_treated := [contrast for contrast in new if arm in contrast]:
            found[term] = _merged(term, of_treated, full)
    _require_margins(formula, factors, spanned)
    return dict(sorted(found.items(), key=lambda item: len(item[0])))


def _has_margin(term: Product, variable: Node, earlier: Sequence[Product]) -> bool:
    rest = set(term) - {variable}
    return not rest or any(rest <= set(other) for other in earlier)


def _contrasts(term: Product, full: Sequence[Node]) -> Iterator[Contrast]:
    """Every level of a factor spans its contrasts, and also the product without it."""
    always = frozenset(term) - set(full)
    for count in range(len(full) + 1):
        for chosen in combinations(full, count):
            yield always | set(chosen)


def _merged(term: Product, contrasts: list[Contrast], full: Sequence[Node]) -> list[Coded]:
    """Join each pair that differs by one factor, which then has every level."""
    pieces: list[tuple[Contrast, frozenset[Node]]] = [(each, frozenset()) for each in contrasts]
    for factor in full:
        for variables, every in list(pieces):
            if factor in variables and (variables - {factor}, every) in pieces:
                pieces.remove((variables - {factor}, every))
                pieces[pieces.index((variables, every))] = variables, every | {factor}
    return [Coded(tuple(v for v in term if v in variables), every) for variables, every in pieces]


def _require_margins(formula: Formula, factors: Collection[Node], spanned: set[Contrast]) -> None:
    """Without one, the model depends on a factor's first level, or on a spline's lowest value."""
    for variable in formula.variables:
        if variable not in factors and not is_call(variable, "ns"):
            continue
        for contrast in sorted(spanned, key=len):
            if variable in contrast and contrast - {variable} not in spanned:
                others = ":".join(v.text for v in formula.variables if v in contrast - {variable})
                raise formula.error(
                    f"{variable.text!r} is crossed with {others!r}, which is no term itself. Add "
                    "it, or write * in place of the colon."
                )
