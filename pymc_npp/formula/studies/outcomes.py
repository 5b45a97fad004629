"""The left side of a formula, as checked numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.language.syntax import Node, columns_of
from pymc_npp.formula.language.terms import Formula
from pymc_npp.formula.language.values import Kind, Value
from pymc_npp.formula.studies.doubts import Doubt, Doubts
from pymc_npp.formula.studies.frames import Studies
from pymc_npp.formula.studies.labels import NO, YES

MOST_CATEGORIES = 50


class LeftSide:
    """Has the `values` of the formula's outcomes in some `rows` of the stack, for a family."""

    def __init__(
        self,
        formula: Formula,
        values: Sequence[Value],
        rows: pd.Index,
        studies: Studies,
        doubts: Doubts,
    ) -> None:
        self.formula, self._rows, self._studies, self._doubts = formula, rows, studies, doubts
        self._values = dict(zip(formula.outcomes, values, strict=True))

    def parts(self, wrapper: str, form: str) -> tuple[Node, ...]:
        """One outcome, or the two that `wrapper` holds."""
        if self.formula.wrapper != wrapper or len(self.formula.outcomes) != (2 if wrapper else 1):
            raise self.formula.error(f"this family needs {form} on the left.")
        return self.formula.outcomes

    def require(self, node: Node, is_good: pd.Series, remedy: str) -> None:
        if not is_good.all():
            bad = self._values[node].at(np.flatnonzero(~is_good))
            shown = bad.texts() if bad.has_labels else bad.data
            raise ValueError(
                f"{node.text!r} is {listed(pd.unique(shown), 3)} for "
                f"{self._studies.where(~is_good, self._rows)}. {remedy}"
            )

    def suspect(self, node: Node, finding: str, remedy: str) -> None:
        self._doubts.settle([Doubt(columns_of(node), finding, remedy)])

    def _as_numbers(self, node: Node) -> pd.Series:
        value = self._values[node]
        if value.kind is Kind.CURVE:
            raise self.formula.error(f"{node.text!r} is a curve, which is no outcome.")
        return pd.Series(value.parsed() if value.has_labels else value.data, self._rows)

    def numbers(self, node: Node) -> pd.Series:
        values = self._as_numbers(node)
        self.require(node, np.isfinite(values), "It must be a finite number.")
        return values

    def counts(self, node: Node) -> pd.Series:
        values = self.numbers(node)
        is_count = (values >= 0) & (values % 1 == 0) & (values < 2**53)
        self.require(node, is_count, "It must be a count: a whole number, from 0 up.")
        return values

    def categories(self, node: Node) -> pd.Series:
        """The levels of an ordered factor, even those that nobody has, or else whole numbers."""
        value = self._values[node]
        if not value.is_ordered:
            if value.has_labels and not _spells_rising_numbers(value):
                raise self.formula.error(
                    f"the order of {listed(value.labels)} in {node.text!r} is unknown. Make it an "
                    f"ordered Categorical in every study, or write factor({node.text}, levels = "
                    "c(...), ordered = TRUE), from the lowest to the highest."
                )
            numbers = self.numbers(node)
            self.require(node, numbers % 1 == 0, "A category's code must be a whole number.")
            value = Value(Kind.NUMBER, numbers.to_numpy()).as_factor()
        if not 2 <= len(value.labels) <= MOST_CATEGORIES:
            raise self.formula.error(
                f"{node.text!r} has {len(value.labels):,} categories, and needs from 2 to "
                f"{MOST_CATEGORIES}. Give them as factor({node.text}, levels = c(...), ordered = "
                "TRUE), or merge some."
            )
        codes = value.data.astype(int)
        return pd.Series(pd.Categorical.from_codes(codes, value.labels, ordered=True), self._rows)

    def flags(self, node: Node) -> pd.Series:
        """From 0 and 1, or yes and no."""
        return self._require_flags(node, self._codes(node))

    def events(self, node: Node) -> pd.Series:
        """As flags, or in R's other coding, where 1 is censored and 2 an event."""
        codes = self._codes(node)
        parts = self._studies.split(codes)
        shifted = [study for study, part in parts.items() if (part == 2).any()]
        for study, part in parts.items() if shifted else ():
            if (part == 1).all():
                finding = (
                    f"{node.text!r} is 1 for all of {self._studies[study].name}. That would be "
                    f"censored, since {self._studies[shifted[0]].name} has 2 for an event."
                )
                self.suspect(node, finding, "Code it as 0 and 1 in every study.")
            if not (part == 0).any():
                codes[part.index] -= 1
        return self._require_flags(node, codes)

    def _codes(self, node: Node) -> pd.Series:
        value = self._values[node]
        codes = self._as_numbers(node)
        if not value.has_labels:
            return codes
        words = pd.Series(value.texts(), self._rows, dtype=object).str.casefold()
        codes = codes.mask(words.isin(YES), 1).mask(words.isin(NO), 0)
        if words.isin(YES).any():
            # Blanks are still here only in a flag, such as ADaM's "Y" or nothing.
            codes = codes.mask(words == "", 0)
        used = [label.casefold() for label in value.levels_used()]
        if value.kind is Kind.FACTOR and len(used) > 1 and used[0] in YES and used[1] in NO:
            raise self.formula.error(
                f"the first level of {node.text!r} is {value.levels_used()[0]!r}, which R would "
                f"take for no event. Say which is the event, as in {node.text} == "
                f"{value.levels_used()[0]!r}."
            )
        return codes

    def _require_flags(self, node: Node, codes: pd.Series) -> pd.Series:
        value = self._values[node]
        # Each is offered, since nothing tells which one is meant.
        labels = value.as_factor().levels_used()[:3]
        choices = [f"{node.text} == {repr(v) if value.has_labels else v}" for v in labels]
        remedy = f"Code it as 0 and 1, or say which value is the event: {', or '.join(choices)}."
        self.require(node, codes.isin([0, 1]), remedy)
        return codes


def _spells_rising_numbers(value: Value) -> bool:
    """The levels of a factor must not contradict the order of their numbers."""
    numbers = Value.of_texts(value.labels).parsed()
    is_in_order = value.kind is Kind.TEXT or (np.diff(numbers) > 0).all()
    return bool(np.isfinite(numbers).all() and is_in_order)
