"""A design in words, for its report. It holds none of the data."""

import inspect
import textwrap
import tokenize
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.analysis.claims import Criterion
from pymc_npp.analysis.description import describe_model
from pymc_npp.basics.digits import as_given, shown
from pymc_npp.basics.types import Array
from pymc_npp.basics.versions import package_versions
from pymc_npp.design.assembly import Design
from pymc_npp.design.plan.estimands import TrueValues
from pymc_npp.design.plan.rules import Condition, Rule
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.posterior.records import NEVER
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.discount import Discount
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.results.design import OWN, Protocol

_MOST_SHOWN = 12  # true values of one variable
_MOST_JUDGED = 500  # draws of a scenario, by which it counts as a null or not


def discount_text(discount: Discount) -> str:
    texts = discount.describe()
    is_shared = len(set(texts)) == 1
    return texts[0] if is_shared else "; ".join(texts)


def analyses_in_words(design: Design) -> list[str]:
    """In the order of the records, where compared models follow all the factors."""

    def text(borrowing: Borrowing, discount: Discount) -> str:
        if borrowing.is_plain:
            return "no power prior"
        return f"the discount a0: {discount_text(discount)}"

    texts = [text(design.borrowing, discount) for discount in design.discounts]
    texts += [""] * (len(design.factors) - len(texts))
    for flow in design.flows[1:]:
        other = flow.borrowing
        priors = describe_model(other).variables.query("role == 'parameter'")["distribution"]
        listing = ", ".join(f"{name} ~ {prior}" for name, prior in priors.items())
        texts.append(f"a model of its own, with {listing}, and {text(other, other.discount)}")
    return texts


def _compared(design: Design) -> dict[str, str]:
    texts = analyses_in_words(design)
    labels = zip([OWN, *design.labels], design.positions, strict=True)
    return {str(label): texts[position] for label, position in labels}


def _source_of(function: Any) -> str:
    if isinstance(function, partial):
        given = {k: v for k, v in function.keywords.items() if isinstance(v, int | float | str)}
        return _source_of(function.func) + "".join(f"\n# {k} = {v!r}" for k, v in given.items())
    if isinstance(source := getattr(function, "source", None), str):  # of another language
        return source
    try:
        return textwrap.dedent(inspect.getsource(function)).strip()
    except (OSError, TypeError, SyntaxError, tokenize.TokenError):
        name = getattr(function, "__qualname__", type(function).__qualname__)
        return f"The source of {name} is not available."


def _truths(scenario: Scenario, terms: Mapping[str, float]) -> dict[str, str]:
    """Those in a protocol's terms come first."""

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

    texts = {n: f"{v:.5g}" if scenario.size == 1 else f"about {v:.3g}" for n, v in terms.items()}
    return texts | {name: show(draws) for name, draws in scenario.values.items()}


def _is_null(design: Design, scenario: Scenario) -> bool | None:
    """None if there is no claim, or if it is true in only some of the scenario's trials."""
    claim, model = design.analyst.rule.claim, design.borrowing.model
    reads_data = reached(design.flow.express(design.quantity), design.flow.inputs)
    if claim is None or (reads_data and not design.planned):
        return None
    count = min(scenario.size, _MOST_JUDGED)
    if design.planned is None:
        truths = np.concatenate([scenario.evaluate(model, each, count) for each in design.quantity])
    else:
        truths = TrueValues(model, design.quantity, scenario).by_draw(scenario.values, count)
    holds = claim.truly_holds(truths.ravel().astype(float))
    if not holds.any():
        return True
    return False if holds.all() else None


def _all_of(criteria: Sequence[Criterion], stage: int) -> str:
    texts = []
    for claim, thresholds in criteria:
        if (bound := thresholds[stage]) is None:
            return "never"
        texts.append(f"P({claim.text}) ≥ {as_given(bound)}")
    return " and ".join(texts)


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

    def in_words(kind: str, condition: Condition, sign: str) -> str:
        if callable(condition):
            return name_of(kind, condition)
        if condition is None or not rule.claim:
            return "never"
        return f"P({rule.claim.text}) {sign} {as_given(condition)}"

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
    for stage in range(len(design.seen)):
        if len(rule.criteria) > 1 and rule.success[stage] is not None:
            columns["success if"][stage] += f" and {_all_of(rule.criteria[1:], stage)}"
        if rule.futile_if:
            columns["futility if"][stage] = _all_of(rule.futile_if, stage)
    return pd.DataFrame(columns, pd.RangeIndex(1, len(design.seen) + 1, name="analysis")), code


def thresholds_by_stage(rule: Rule, calibrated: Any) -> list[float | None]:
    """None where there is no stop for success."""
    bounds = np.broadcast_to(calibrated, len(rule.success)).tolist()
    pairs = zip(rule.success, bounds, strict=True)
    return [None if stated is None or bound == NEVER else bound for stated, bound in pairs]


def describe_design(
    design: Design, threshold: Array | None = None, analysis: int = 0, binding: bool = True
) -> Protocol:
    """`threshold` stands in for the rule's, if it was calibrated. `analysis` has the chosen a0."""
    rule, options = design.analyst.rule, design.options
    if threshold is not None:
        rule = replace(rule, success=tuple(thresholds_by_stage(rule, threshold)))
    analyses, code = _analyses(design, rule)
    functions = {"claim": options.claim, "simulate": options.simulate}
    for name, given in {"claim": options.claim, "futility": options.futility}.items():
        if isinstance(given, Mapping):
            functions |= {f"criterion {k} of {name}": each for k, each in enumerate(given, 1)}
    for name, function in functions.items():
        if callable(function) and function is not design.planned:
            code[name] = _source_of(function)
    labels = pd.Index([str(scenario.label) for scenario in design.scenarios], name="scenario")
    model = describe_model(design.borrowing)
    if len(model.sources):
        model.sources["a0"] = design.discounts[analysis].describe()
    return Protocol(
        model=model,
        scenarios=pd.DataFrame(map(_truths, design.scenarios, design.protocol_terms), index=labels),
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
