"""The columns of a formula's right side, the same for every study and under every arm."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic import model_matrix
from formulaic.errors import FormulaicError

from pymc_npp.common import Array, listed
from pymc_npp.formula.frames import Studies
from pymc_npp.formula.functions import FUNCTIONS, OPERATORS
from pymc_npp.formula.syntax import Expression, Parsed

_CONTEXT = FUNCTIONS | OPERATORS
_DEPENDENT = 1e-8
_MOST_NUMERIC_LEVELS = 12


@dataclass(frozen=True)
class Term:
    name: str
    columns: frozenset[str]  # of the data
    at: Array  # its columns in the design
    labels: list[str]


def evaluate(parsed: Parsed, expression: Expression, table: pd.DataFrame) -> pd.Series:
    """Its code was checked to hold only our own names."""
    columns = {parsed.names[name]: table[name] for name in expression.columns}
    try:
        with np.errstate(all="ignore"):
            values = eval(expression.code, {"__builtins__": {}} | _CONTEXT, columns)
        return pd.Series(values, index=table.index)
    except (TypeError, ValueError) as error:
        raise parsed.error(
            f"{expression.text!r} cannot be worked out ({error}). See that "
            f"{listed(sorted(expression.columns))} holds what it needs, such as numbers."
        ) from error


def require_labels(parsed: Parsed, table: pd.DataFrame) -> None:
    """A comparison with a misspelt label would be false for every row."""
    for name, label in parsed.labels:
        if label not in (levels := table[name].dropna().unique().tolist()):
            raise parsed.error(f"{name!r} is never {label!r}. Its values are: {listed(levels)}.")


class Design:
    """`table` has all the studies, on which levels, centres and knots are fixed."""

    def __init__(self, parsed: Parsed, table: pd.DataFrame, studies: Studies) -> None:
        self._parsed, self._studies = parsed, studies
        self._require_usable(table)
        products = [":".join(f"{{{atom.code}}}" for atom in term) for term in parsed.terms]
        self._spec = cast(Any, " + ".join(["1", *products]))  # then formulaic's, with its state
        self.matrix = self.of(table)
        texts = {atom.code: atom for term in parsed.terms for atom in term}
        self.terms, self.labels = [], ["Intercept"]
        for term, at in list(self._spec.term_indices.items())[1:]:
            atoms = [texts[factor.expr] for factor in term.factors]
            labels = [self._spec.column_names[k] for k in at]
            for code in sorted(texts, key=len, reverse=True):
                labels = [label.replace(code, texts[code].text) for label in labels]
            labels = [label.replace("[T.", "[") for label in labels]
            columns = frozenset().union(*(atom.columns for atom in atoms))
            self.terms.append(Term(":".join(a.text for a in atoms), columns, np.array(at), labels))
            self.labels += labels
        for term in self.terms:
            if (bad := ~np.isfinite(self.matrix[:, term.at]).all(axis=1)).any():
                raise parsed.error(
                    f"{term.name!r} is not finite for {studies.where(bad, table.index)}. Correct "
                    "those values, or choose another transform."
                )

    def of(self, table: pd.DataFrame) -> Array:
        data = table[list(self._parsed.names)].rename(columns=self._parsed.names)
        try:
            with np.errstate(all="ignore"):
                matrix = model_matrix(
                    self._spec, data.reset_index(drop=True), context=_CONTEXT, na_action="ignore"
                )
        except (FormulaicError, TypeError, ValueError) as error:
            reason = str(error.__cause__ or error)
            for name, code in self._parsed.names.items():
                reason = reason.replace(code, name)
            raise self._parsed.error(f"the terms cannot be worked out: {reason}") from error
        self._spec = matrix.model_spec
        return np.asarray(matrix, dtype=float)

    def _require_usable(self, table: pd.DataFrame) -> None:
        study = self._studies.study_of_row[table.index]
        for name in sorted(
            {name for term in self._parsed.terms for a in term for name in a.columns}
        ):
            column = table[name]
            if column.nunique() < 2:
                raise ValueError(
                    f"The column {name!r} is constant, in {self._studies.name(0)} and in any "
                    "history. Take it out of the formula."
                )
            if column.dtype != "category":
                sizes = column.abs().groupby(study).median()[column.groupby(study).nunique() > 2]
                self._studies.warn_of_units(f"The column {name!r}", sizes)


def require_sound_levels(name: str, column: pd.Series, studies: Studies) -> None:
    numbers = pd.to_numeric(pd.Series(column.cat.categories), errors="coerce").count()
    if not column.cat.ordered and numbers > _MOST_NUMERIC_LEVELS:
        raise ValueError(
            f"The column {name!r} of {studies.name(0)} holds numbers as text. Convert it to "
            "numbers or, if it is a factor, to a Categorical."
        )
    study = studies.study_of_row[column.index]
    levels = [set(column[study == each]) for each in range(len(studies.frames))]
    for each, own in enumerate(levels):
        if len(own) > 1 and not own & levels[0] and len(levels[0]) > 1:
            raise ValueError(
                f"The column {name!r} has the levels {listed(sorted(own, key=str))} in "
                f"{studies.name(each)}, and {listed(sorted(levels[0], key=str))} in "
                f"{studies.name(0)}. Code it alike in both."
            )


def dependent_columns(matrix: Array) -> list[int]:
    """The first column that earlier ones determine, after those; empty if there is none."""
    scaled = matrix / (np.linalg.norm(matrix, axis=0) + 1e-300)
    square = np.linalg.qr(np.vstack([scaled, np.zeros((matrix.shape[1],) * 2)]), mode="r")
    for column in np.flatnonzero(np.abs(np.diag(square)) < _DEPENDENT).tolist():
        weights = np.linalg.lstsq(scaled[:, :column], scaled[:, column])[0]
        return [*np.flatnonzero(np.abs(weights) > 1e-6).tolist(), column]
    return []
