"""A design in words, for its report. It holds none of the data."""

import inspect
import textwrap
import tokenize
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.analysis.description import describe_model
from pymc_npp.basics.digits import as_given, shown
from pymc_npp.basics.types import Array
from pymc_npp.basics.versions import package_versions
from pymc_npp.design.assembly import Design
from pymc_npp.design.plan.rules import Criterion, Rule
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.posterior.records import NEVER
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.discount import Discount
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.results.design import Protocol

_MOST_SHOWN = 12  # true values of one variable
_MOST_JUDGED = 500  # draws of a scenario, by which it counts as a null or not


def discount_text(discount: Discount) -> str:
    texts = discount.describe()
    is_shared = len(set(texts)) == 1
    return texts[0] if is_shared else "; ".join(texts)


def _compared(design: Design) -> dict[str, str]:
    """Each analysis of a comparison in words, by its label."""

    def text(borrowing: Borrowing, discount: Discount) -> str:
        if borrowing.is_plain:
            return "no power prior"
        return f"the discount a0: {discount_text(discount)}"

    # The texts are in the order of the records, where compared models follow all the factors.
    texts = [text(design.borrowing, discount) for discount in design.discounts]
    texts += [""] * (len(design.factors) - len(texts))
    for flow in design.flows[1:]:
        other = flow.borrowing
        priors = describe_model(other).variables.query("role == 'parameter'")["distribution"]
        listing = ", ".join(f"{name} ~ {prior}" for name, prior in priors.items())
        texts.append(f"a model of its own, with {listing}, and {text(other, other.discount)}")
    labels = zip(["model", *design.labels], design.positions, strict=True)
    return {str(label): texts[position] for label, position in labels}


def _source_of(function: Any) -> str:
    if isinstance(function, partial):
        given = {k: v for k, v in function.keywords.items() if isinstance(v, int | float | str)}
        return _source_of(function.func) + "".join(f"\n# {k} = {v!r}" for k, v in given.items())
    try:
        return textwrap.dedent(inspect.getsource(function)).strip()
    except (OSError, TypeError, SyntaxError, tokenize.TokenError):
        name = getattr(function, "__qualname__", type(function).__qualname__)
        return f"The source of {name} is not available."


def _truths(scenario: Scenario) -> dict[str, str]:
    def show(draws: Array) -> str:
        if draws[0].size > _MOST_SHOWN:
            return f"{draws[0].size} values"
        if len(draws) == 1:
            return ", ".join(f"{value:.5g}" for value in draws.ravel())
        spreads = draws.std(axis=0).ravel()
        # `shown` keeps three digits of a spread. Ten times the sd makes that two digits of the sd.
        means = ", ".join(map(shown, draws.mean(axis=0).ravel(), 10 * spreads))
        sds = ", ".join(f"{value:.2g}" for value in spreads)
        return f"mean {means}; sd {sds} ({len(draws):,} draws)"

    return {name: show(draws) for name, draws in scenario.values.items()}


def _is_null(design: Design, scenario: Scenario) -> bool | None:
    """None if there is no claim, or if it is true in only some of the scenario's trials."""
    claim, model = design.analyst.rule.claim, design.borrowing.model
    reads_data = reached(design.flow.express(design.quantity), design.flow.inputs)
    # A planned model holds typical patients, over whom an estimand is averaged.
    if claim is None or (reads_data and not design.planned):
        return None
    count = min(scenario.size, _MOST_JUDGED)
    truths = [scenario.evaluate(model, element, count) for element in design.quantity]
    holds = claim.truly_holds(np.concatenate(truths).astype(float))
    if not holds.any():
        return True
    return False if holds.all() else None


def _analyses(design: Design, rule: Rule) -> tuple[pd.DataFrame, dict[str, str]]:
    """A row for each analysis, and the source of each function that the rows name."""
    code: dict[str, str] = {}

    def name_of(kind: str, function: Any) -> str:
        source = _source_of(function)
        names = [name for name in code if name.startswith(kind)]
        for name in names:
            if code[name] == source:
                return name
        name = f"{kind} rule {1 + len(names)}"
        code[name] = source
        return name

    def in_words(kind: str, criterion: Criterion, sign: str) -> str:
        if callable(criterion):
            return name_of(kind, criterion)
        if criterion is None or not rule.claim:
            return "never"
        return f"P({rule.claim.text}) {sign} {as_given(criterion)}"

    columns: dict[str, Any] = {}
    if design.planned is None:
        columns["data so far"] = [
            ", ".join(f"{name} ({len(rows)})" for name, rows in seen.items())
            for seen in design.seen
        ]
        columns["patients"] = design.sizes
    else:
        columns["takes place"] = design.planned.timings
    columns["success if"] = [in_words("success", each, "≥") for each in rule.success]
    columns["futility if"] = [in_words("futility", each, "<") for each in rule.futility]
    return pd.DataFrame(columns, pd.RangeIndex(1, len(design.seen) + 1, name="analysis")), code


def describe_design(
    design: Design, threshold: Array | None = None, analysis: int = 0, binding: bool = True
) -> Protocol:
    """`threshold` stands in for the rule's, if it was calibrated. `analysis` has the chosen a0."""
    rule, options = design.analyst.rule, design.options
    if threshold is not None:
        bounds = np.broadcast_to(threshold, len(design.seen)).tolist()
        rule = replace(rule, success=tuple(None if bound == NEVER else bound for bound in bounds))
    analyses, code = _analyses(design, rule)
    for name, function in {"claim": options.claim, "simulate": options.simulate}.items():
        if callable(function) and function is not design.planned:
            code[name] = _source_of(function)
    labels = pd.Index([str(scenario.label) for scenario in design.scenarios], name="scenario")
    model = describe_model(design.borrowing)
    if len(model.sources):
        model.sources["a0"] = design.discounts[analysis].describe()
    return Protocol(
        model=model,
        scenarios=pd.DataFrame(map(_truths, design.scenarios), index=labels),
        analyses=analyses,
        bounds=[rule.bounds(stage) for stage in range(len(design.seen))],
        nulls=[_is_null(design, scenario) for scenario in design.scenarios],
        code=code,
        settings={
            "method": options.method,
            "draws": options.draws,
            "quantity": design.quantity_name,
            "interval": options.interval,
            "seed": design.seed,
        },
        versions=package_versions(),
        compared=_compared(design),
        binding=binding,
        plan=design.planned.sentences if design.planned else [],
        quantities=tuple(design.quantity_names),
    )
