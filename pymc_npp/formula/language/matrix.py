"""The design matrix, whose columns mean the same in every study and under every arm."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array
from pymc_npp.formula.language.coding import Coded, coded_terms
from pymc_npp.formula.language.evaluation import FormulaEvaluator
from pymc_npp.formula.language.syntax import Column, Node, columns_of
from pymc_npp.formula.language.values import Kind, Value

MOST_COEFFICIENTS, MOST_CELLS = 1000, 50_000_000
_DEPENDENT = 1e-8


@dataclass(frozen=True)
class Term:
    name: str
    columns: frozenset[str]  # of the data
    at: Array  # its columns in the matrix
    labels: list[str]


def term_values(evaluator: FormulaEvaluator, table: pd.DataFrame) -> dict[Node, Value]:
    """The variables of the right side."""
    return {node: evaluator.rows(node, table) for node in evaluator.formula.variables}


class ModelMatrix:
    """`values` are those of the rows that are analysed, in all the studies. They fix the levels."""

    def __init__(
        self,
        evaluator: FormulaEvaluator,
        values: Mapping[Node, Value],
        rows: int,
        treatment: str | None,
    ) -> None:
        self._evaluator = evaluator
        self._are_logical = {node for node, value in values.items() if value.kind is Kind.LOGICAL}
        self.levels = {
            node: value.as_factor().levels_used()
            for node, value in values.items()
            if value.has_labels or value.kind is Kind.LOGICAL
        }
        self._widths = {n: v.data.shape[1] for n, v in values.items() if v.kind is Kind.CURVE}
        arm = None if treatment is None else Column(treatment)
        if arm is not None:
            # The controls may all be in a published summary, and have no rows.
            self.levels[arm] = list(values[arm].labels)
        coded = coded_terms(evaluator.formula, self.levels, arm)
        self._pieces = [piece for pieces in coded.values() for piece in pieces]
        self._require_small(rows)
        self.terms: list[Term] = []
        self.labels = ["Intercept"]
        for variables, pieces in coded.items():
            labels = [label for piece in pieces for label in self._labels(piece)]
            name = ":".join(variable.text for variable in variables)
            at = len(self.labels) + np.arange(len(labels))
            self.terms.append(Term(name, frozenset(columns_of(*variables)), at, labels))
            self.labels += labels
        self.matrix = self._built(values, rows)

    def of(self, table: pd.DataFrame) -> Array:
        """For other patients. A gap, or a level that is new, gives NaN."""
        return self._built(term_values(self._evaluator, table), len(table))

    def _require_small(self, rows: int) -> None:
        def width(piece: Coded) -> int:
            return math.prod(len(self._names(node, piece)) for node in piece.variables)

        count = 1 + sum(map(width, self._pieces))
        if count > MOST_COEFFICIENTS:
            widest = max(self._pieces, key=width)
            raise self._evaluator.formula.error(
                f"there are {count:,} coefficients, and at most {MOST_COEFFICIENTS:,} are allowed. "
                f"{':'.join(v.text for v in widest.variables)!r} has {width(widest):,}. Merge "
                "levels, or give a column with many of them a random intercept, as in (1 | site)."
            )
        if count * rows > MOST_CELLS:
            raise self._evaluator.formula.error(
                f"{count:,} coefficients times {rows:,} rows are over the limit of "
                f"{MOST_CELLS:,}. Keep fewer terms, or fewer rows."
            )

    def _names(self, node: Node, piece: Coded) -> list[str]:
        """Of the columns of one variable."""
        if node in self._widths and self._widths[node] > 1:
            return [f"{node.text}[{k + 1}]" for k in range(self._widths[node])]
        if node in piece.with_every_level:
            return [f"{node.text}[{level}]" for level in self.levels[node]]
        if node in self.levels and node not in self._are_logical:
            return [f"{node.text}[{level}]" for level in self.levels[node][1:]]
        return [node.text]

    def _labels(self, piece: Coded) -> list[str]:
        """As in R, the first variable runs fastest."""
        labels = self._names(piece.variables[0], piece)
        for node in piece.variables[1:]:
            labels = [f"{old}:{new}" for new in self._names(node, piece) for old in labels]
        return labels

    def _columns(self, node: Node, value: Value, piece: Coded) -> Array:
        if node not in self.levels:
            return value.data.reshape(len(value.data), self._widths.get(node, 1))
        codes = value.as_factor().with_levels(self.levels[node]).data[:, None]
        first = 0 if node in piece.with_every_level else 1
        return np.where(np.isnan(codes), np.nan, codes == np.arange(first, len(self.levels[node])))

    def _built(self, values: Mapping[Node, Value], rows: int) -> Array:
        blocks = [np.ones((rows, 1))]
        for piece in self._pieces:
            block = blocks[0]
            for node in piece.variables:
                columns = self._columns(node, values[node], piece)
                block = (columns[:, :, None] * block[:, None, :]).reshape(rows, -1)
            blocks.append(block)
        return np.hstack(blocks)


def require_varying(values: Mapping[Node, Value], where: str) -> None:
    for node, value in values.items():
        if (value.data == value.data[0]).all():
            shown = "" if value.kind is Kind.CURVE else f", at {listed(value.texts()[:1])}"
            raise ValueError(
                f"{node.text!r} is constant{shown}, in {where}. Take it out of the formula."
            )


def dependent_columns(matrix: Array) -> list[int]:
    """The first column that earlier ones determine, after those; empty if there is none."""
    scaled = matrix / (np.linalg.norm(matrix, axis=0) + 1e-300)
    # Rows of zeros keep the triangle square, where there are more columns than rows.
    triangle = np.linalg.qr(np.vstack([scaled, np.zeros((matrix.shape[1],) * 2)]), mode="r")
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _DEPENDENT)
    if not len(dependent):
        return []
    column = int(dependent[0])
    weights = np.linalg.lstsq(scaled[:, :column], scaled[:, column])[0]
    return [*np.flatnonzero(np.abs(weights) > 1e-6).tolist(), column]
