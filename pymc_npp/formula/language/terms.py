"""Expand the tree of a formula into its outcomes, terms, offsets and groups, as R does."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from pymc_npp.formula.language.syntax import (
    COMPARISONS,
    Call,
    Column,
    Literal,
    Node,
    arguments_of,
    columns_of,
    formula_error,
    is_call,
    parse,
    unbracketed,
)

MOST_TERMS = 500

Product = tuple[Node, ...]  # the variables of one term, such as arm and log(age)
_ALONE = "an offset or a random effect must be added alone, with +."


@dataclass(frozen=True)
class Formula:
    """The intercept is always there, and is not among the `terms`."""

    text: str
    terms: tuple[Product, ...]
    wrapper: str = ""  # Surv or cbind, if the left side has one
    outcomes: tuple[Node, ...] = ()
    offsets: tuple[Node, ...] = ()
    groups: tuple[str, ...] = ()  # the columns of random intercepts
    slopes: tuple[tuple[str, str], ...] = ()  # a column and its group, for each (arm | region)

    @property
    def variables(self) -> list[Node]:
        """Those of which the terms are products."""
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def covariates(self) -> list[str]:
        """The columns that the right side reads."""
        return list(dict.fromkeys([*columns_of(*self.variables, *self.offsets), *self.groups]))

    @property
    def strata(self) -> Node | None:
        return next((each for each in self.variables if is_call(each, "strata")), None)

    def error(self, problem: str) -> ValueError:
        return formula_error(self.text, problem)


def read_formula(text: Any, has_outcome: bool = True) -> Formula:
    if not isinstance(text, str):
        raise TypeError(f"The formula must be text, such as 'y ~ arm + age', not {text!r}.")
    tree = parse(text)
    formula = Formula(" ".join(text.split()), ())
    sides = arguments_of(tree) if is_call(tree, "~") else ()
    if len(sides) != 1 + has_outcome or is_call(sides[0], "~"):
        raise formula.error("there must be an outcome, one ~, and then the terms.")
    if has_outcome:
        formula = _with_outcomes(formula, unbracketed(sides[0]))
    return _RightSide(formula).read(sides[-1])


def _with_outcomes(formula: Formula, left: Node) -> Formula:
    if not (isinstance(left, Call) and left.name in ("Surv", "cbind")):
        return replace(formula, outcomes=(left,))
    outcomes = left.arguments
    if left.name == "Surv":
        keywords = left.keywords
        if keywords[-1:] == ("type",) and outcomes[-1] == Literal("right", ""):
            outcomes = outcomes[:-1]
            keywords = keywords[:-1]
        if not set(keywords) <= {"", "time", "event"} or len(outcomes) > 2:
            raise formula.error("Surv takes a time and an event alone: times are right-censored.")
        if keywords[:1] == ("event",) or keywords[-1:] == ("time",):
            outcomes = outcomes[::-1]
    return replace(formula, wrapper=left.name, outcomes=outcomes)


class _RightSide:
    def __init__(self, formula: Formula) -> None:
        self._formula = formula
        self._offsets: list[Node] = []
        self._groups: list[str] = []
        self._slopes: list[tuple[str, str]] = []
        self._written: list[Node] = []

    def read(self, node: Node) -> Formula:
        terms = sorted(self._terms(node, is_added=True), key=len)
        kept = {variable for term in terms for variable in term}
        # R would still drop the rows in which such a variable is missing.
        if gone := [variable.text for variable in self._written if variable not in kept]:
            raise self._formula.error(f"{gone[0]!r} is taken out again. Leave it out.")
        return replace(
            self._formula,
            terms=tuple(terms),
            offsets=tuple(dict.fromkeys(self._offsets)),
            groups=tuple(dict.fromkeys(self._groups)),
            slopes=tuple(dict.fromkeys(self._slopes)),
        )

    def _terms(self, node: Node, is_added: bool = False) -> list[Product]:
        """`is_added` says that only sums lie between this node and the whole right side."""
        if isinstance(node, Literal):
            self._read_number(node, is_added)
            return []
        if not isinstance(node, Call) or node.name[0].isalpha():
            return self._variable(node, is_added)
        name, arguments = node.name, node.arguments
        if name in ("(", "+"):
            if name == "(" and is_call(arguments[0], "|"):
                self._read_group(arguments[0], is_added)
                return []
            if name == "(" and is_call(arguments[0], *COMPARISONS, "&", "!"):
                return self._variable(arguments[0], is_added)
            return self._distinct(t for each in arguments for t in self._terms(each, is_added))
        if name == "-":
            return self._difference(arguments, is_added)
        if name == "^":
            return self._power(self._terms(arguments[0]), arguments[1])
        if name not in (":", "*", "/", "%in%"):
            raise self._formula.error(f"{name!r} has no meaning between terms. Put it in I(...).")
        left, right = map(self._terms, arguments)
        if not (left and right):
            raise self._formula.error(f"one side of {node.text!r} has no term. Leave it out.")
        if name == ":":
            return self._crossed(left, right)
        if name == "*":
            return self._distinct([*left, *right, *self._crossed(left, right)])
        if name == "/":
            return self._distinct([*left, *self._crossed([_joined(*left)], right)])
        return self._crossed(left, [_joined(*right)])

    def _variable(self, node: Node, is_added: bool) -> list[Product]:
        if not is_call(node, "offset"):
            self._written.append(node)
            return [(node,)]
        if not is_added or len(arguments_of(node)) != 1:
            raise self._formula.error(_ALONE)
        self._offsets += arguments_of(node)
        return []

    def _read_number(self, node: Literal, is_added: bool) -> None:
        if node.text == "0":
            raise self._no_intercept()
        if node.text != "1" or not is_added:
            raise self._formula.error(f"{node.text} is no term. Put arithmetic inside I(...).")

    def _no_intercept(self) -> ValueError:
        return self._formula.error(
            "the intercept is taken out. Keep it: the effects are measured from it."
        )

    def _read_group(self, bar: Node, is_added: bool) -> None:
        effect, group = arguments_of(bar)
        parts = arguments_of(effect) if is_call(effect, "+") else (effect,)
        slopes = [part for part in parts if part.text != "1"]
        are_columns = all(isinstance(each, Column) for each in [*slopes, group])
        if len(slopes) > 1 or not are_columns:
            raise self._formula.error(
                "a random effect must be by one column, and be an intercept or the treatment's "
                "effect: (1 | site), or (arm | region)."
            )
        if not is_added:
            raise self._formula.error(_ALONE)
        self._groups.append(group.text)
        self._slopes += [(slope.text, group.text) for slope in slopes]

    def _difference(self, arguments: tuple[Node, ...], is_added: bool) -> list[Product]:
        if unbracketed(arguments[-1]).text == "1":
            raise self._no_intercept()
        if len(arguments) == 1:
            raise self._formula.error("a term is taken out before any is there. Write I(-x).")
        kept = self._terms(arguments[0], is_added)
        removed = set(map(frozenset, self._terms(arguments[1])))
        return [term for term in kept if frozenset(term) not in removed]

    def _power(self, base: list[Product], exponent: Node) -> list[Product]:
        order = exponent.value if isinstance(exponent, Literal) else None
        if not (isinstance(order, float) and order.is_integer() and order >= 1):
            raise self._formula.error(
                "a power of terms must be a whole number. For a power of values, write I(x^0.5)."
            )
        if len(base) == 1:
            name = ":".join(variable.text for variable in base[0])
            raise self._formula.error(
                f"R would take {name}^{exponent.text} for {name} alone. For its power, write "
                f"I({name}^{exponent.text})."
            )
        terms = base
        # Beyond as many factors as there are terms, no product is new.
        for _ in range(min(int(order), len(base)) - 1):
            terms = self._crossed(terms, base)
        return terms

    def _crossed(self, left: list[Product], right: list[Product]) -> list[Product]:
        return self._distinct(_joined(first, second) for first in left for second in right)

    def _distinct(self, terms: Iterable[Product]) -> list[Product]:
        """a:b and b:a are one term, under the spelling that came first."""
        found: dict[frozenset[Node], Product] = {}
        for term in terms:
            found.setdefault(frozenset(term), term)
            if len(found) > MOST_TERMS:
                raise self._formula.error(
                    f"there are over {MOST_TERMS} terms. Keep fewer interactions."
                )
        return list(found.values())


def _joined(*terms: Product) -> Product:
    return tuple(dict.fromkeys(variable for term in terms for variable in term))
