"""Work out the expressions of a formula on a table."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.formula.language.functions import FUNCTIONS, Function
from pymc_npp.formula.language.operators import OPERATORS
from pymc_npp.formula.language.syntax import Call, Column, Literal, Node, columns_of, walk
from pymc_npp.formula.language.terms import Formula
from pymc_npp.formula.language.values import Kind, Value, WrongValueError

# These of R's describe a model, and no column could stand in for them.
_ADVICE = {
    "us": "family='mmrm' always has an unstructured covariance, so leave it out.",
    **dict.fromkeys(("cluster", "frailty"), "For a random intercept, write (1 | column)."),
    **dict.fromkeys(("s", "rcs", "pspline"), "For a curve, write ns(column, 3)."),
}


class FormulaEvaluator:
    """Levels, centres and knots are found on the first table, and then hold for any other."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        self._memory: dict[Node, dict[str, Any]] = defaultdict(dict)

    def rows(self, node: Node, table: pd.DataFrame) -> Value:
        """With an entry for each row."""
        value = self.value(node, table)
        if columns_of(node):
            return value
        if len(value.data) != 1:
            raise self.formula.error(f"{node.text!r} reads no column. Name one.")
        return value.at(np.zeros(len(table), dtype=int))

    def value(self, node: Node, table: pd.DataFrame) -> Value:
        if isinstance(node, Column):
            return Value.of_column(table[node.text])
        if isinstance(node, Literal):
            return _constant(node.value)
        values = [self.value(argument, table) for argument in node.arguments]
        if node.name == "(":
            return values[0]
        try:
            if any(value.kind is Kind.CURVE for value in values):
                raise WrongValueError("a curve must be a term as it stands")
            with np.errstate(all="ignore"):
                if node.name in OPERATORS:
                    return _operate(node, values)
                return self._call(node, values)
        except WrongValueError as error:
            raise self.formula.error(f"{node.text!r} cannot be worked out: {error}.") from None

    def _call(self, node: Call, values: list[Value]) -> Value:
        function = FUNCTIONS[node.name]
        many = []
        options = {}
        for name, argument, value in zip(
            _names(function, node), node.arguments, values, strict=True
        ):
            takes = function.parameters[name]
            _require_source(argument, value, takes.source)
            if name == "...":
                many.append(takes.read(value))
            else:
                options[name.replace(".", "_").lower()] = takes.read(value)
        if function.remembers:
            options["memory"] = self._memory[node]
        return function.apply(*many, **options)


def unknown_functions(root: Node) -> list[str]:
    names = [node.name for node in walk(root) if isinstance(node, Call)]
    return [name for name in names if name not in (*FUNCTIONS, *OPERATORS, "(")]


def require_known_functions(formula: Formula) -> None:
    for root in [*formula.outcomes, *formula.variables, *formula.offsets]:
        for name in unknown_functions(root):
            usual = f"The functions are: {', '.join(FUNCTIONS)}."
            raise formula.error(f"{name!r} is unknown. {_ADVICE.get(name, usual)}")


def _constant(literal: float | str | bool | None) -> Value:
    if isinstance(literal, str):
        return Value.of_texts([literal])
    kind = Kind.NUMBER if isinstance(literal, float) else Kind.LOGICAL
    return Value(kind, np.array([np.nan if literal is None else float(literal)]))


def _operate(node: Call, values: list[Value]) -> Value:
    sources = ["either"] * len(values)
    if node.name == "%in%":
        sources = ["either", "constants"]
    elif node.name == ":" or (node.name == "-" and len(values) == 1 and not columns_of(node)):
        sources = ["constants"] * len(values)
    for argument, value, source in zip(node.arguments, values, sources, strict=True):
        _require_source(argument, value, source)
    return OPERATORS[node.name](*values)


def _require_source(argument: Node, value: Value, source: str) -> None:
    reads_rows = bool(columns_of(argument))
    if source == "constants" and reads_rows:
        raise WrongValueError(f"{argument.text!r} must be written out, and read no column")
    if source == "rows" and not reads_rows:
        raise WrongValueError(f"{argument.text!r} must read a column")
    if source == "either" and not reads_rows and len(value.data) != 1:
        raise WrongValueError(
            f"R would repeat {argument.text!r} down the rows. To look among several, use %in%"
        )


def _names(function: Function, node: Call) -> list[str]:
    """The parameter of each argument. As in R, those with a name are placed first."""
    named = [keyword for keyword in node.keywords if keyword]
    names = list(function.parameters)
    free = [name for name in names[: function.by_position] if name not in named]
    if "..." in names:
        free = ["..."] * len(node.arguments)
    is_known = set(named) <= set(names) and len(set(named)) == len(named)
    if is_known and len(node.arguments) - len(named) <= len(free):
        found = [keyword or free.pop(0) for keyword in node.keywords]
        if set(names[: function.required]) <= set(found):
            return found
    raise WrongValueError(f"it must be written as {node.name}({', '.join(names)})")
