"""The left side of a formula, as checked numbers."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_npp.common import listed
from pymc_npp.formula.frames import Studies
from pymc_npp.formula.syntax import Expression, Parsed
from pymc_npp.formula.terms import evaluate

_FLAGS = {"0": 0, "no": 0, "n": 0, "false": 0, "1": 1, "yes": 1, "y": 1, "true": 1}


class Outcomes:
    """Each reader returns the columns `y` and, where they apply, `n` and `event`."""

    def __init__(self, parsed: Parsed, table: pd.DataFrame, studies: Studies) -> None:
        self._parsed, self._table, self._studies = parsed, table, studies

    def _left(self, wrapper: str, form: str) -> list[Expression]:
        if self._parsed.wrapper != wrapper or len(self._parsed.outcomes) != 1 + bool(wrapper):
            raise self._parsed.error(f"this family needs {form} on the left.")
        return self._parsed.outcomes

    def _require(
        self, expression: Expression, values: pd.Series, is_good: pd.Series, what: str
    ) -> None:
        if not is_good.all():
            raise ValueError(
                f"{expression.text!r} is {listed(values[~is_good].unique(), 3)} for "
                f"{self._studies.where(~is_good, values.index)}. {what}"
            )

    def _warn_of_units(self, what: str, sizes: pd.Series) -> None:
        self._studies.warn_of_units(what, sizes.iloc[int(self._studies.is_planned) :])

    def numbers(self, expression: Expression) -> pd.Series:
        given = evaluate(self._parsed, expression, self._table).astype(object)
        values = pd.to_numeric(given, errors="coerce").astype(float)
        self._require(expression, given, np.isfinite(values), "It must be a finite number.")
        return values

    def _counts(self, expression: Expression) -> pd.Series:
        values = self.numbers(expression)
        is_count = (values >= 0) & (values % 1 == 0)
        self._require(
            expression, values, is_count, "It must be a count: a whole number, from 0 up."
        )
        return values

    def _flags(self, expression: Expression, recode: Callable[[pd.Series], pd.Series]) -> pd.Series:
        given = evaluate(self._parsed, expression, self._table).astype(object)
        values = given.map(lambda v: _FLAGS.get(v.casefold(), v) if isinstance(v, str) else v)
        values = recode(pd.to_numeric(values, errors="coerce").astype(float))
        example = given.iloc[0] if isinstance(given.iloc[0], str) else 1
        remedy = (
            f"Code it as 0 and 1, or say which value is the event, as in {expression.text} == "
            f"{example!r}."
        )
        self._require(expression, given, values.isin([0, 1]), remedy)
        return values

    def continuous(self) -> pd.DataFrame:
        [y] = self._left("", "one outcome")
        values = self.numbers(y)
        sds = values.groupby(self._studies.study_of_row[values.index]).std()
        self._warn_of_units(f"The sd of {y.text!r}", sds)
        return pd.DataFrame({"y": values})

    def binary(self) -> pd.DataFrame:
        [y] = self._left("", "one outcome, or use family='binomial' for counts,")
        return pd.DataFrame({"y": self._flags(y, lambda values: values), "n": 1.0})

    def totals(self) -> pd.DataFrame:
        if not self._parsed.wrapper:
            return self.binary()
        events, others = map(self._counts, self._left("cbind", "cbind(events, others)"))
        return pd.DataFrame({"y": events, "n": events + others})

    def counts(self) -> pd.DataFrame:
        return pd.DataFrame({"y": self._counts(*self._left("", "one count"))})

    def times(self) -> pd.DataFrame:
        time, event = self._left("Surv", "Surv(time, event)")
        if event.text.casefold() == "cnsr":
            raise self._parsed.error(
                f"{event.text} marks censored times, not events. Write Surv({time.text}, "
                f"{event.text} == 0)."
            )
        values, study = self.numbers(time), self._studies.study_of_row[self._table.index]
        self._require(
            time, values, values >= 0, "A time cannot be negative. Correct or drop those rows."
        )
        self._warn_of_units(f"The time {time.text!r}", values.groupby(study).median())

        def from_one_and_two(codes: pd.Series) -> pd.Series:
            """R's other coding. A study with only 1 goes by the rest."""
            has_0, has_2 = ((codes == code).groupby(study).transform("any") for code in (0, 2))
            if has_0.any() and has_2.any():
                self._require(event, codes, has_0 ^ has_2, "Code it as 0 and 1 in every study.")
            return codes - (has_2 | (has_2.any() & ~has_0))

        return pd.DataFrame({"y": values, "event": self._flags(event, from_one_and_two)})

    def weibull_times(self) -> pd.DataFrame:
        outcomes = self.times()
        possible = (outcomes["y"] > 0) | (outcomes["event"] == 0)
        remedy = (
            "A Weibull time has no events at 0. Give them a small time, drop them, or use "
            "family='piecewise'."
        )
        self._require(self._parsed.outcomes[0], outcomes["y"], possible, remedy)
        return outcomes
