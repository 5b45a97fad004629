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
from pymc_npp.design.plan.rules import Criterion
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.posterior.records import NEVER
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.discount import Discount
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.results.design import Protocol


def discount_text(discount: Discount) -> str:
    texts = discount.describe()
    return "; ".join(texts if len(set(texts)) > 1 else texts[:1])


def _compared(design: Design) -> dict[str, str]:
    def text(borrowing: Borrowing, discount: Discount) -> str:
        if borrowing.is_plain:
            return "no power prior"
        return f"the discount a0: {discount_text(discount)}"

    texts = [text(design.borrowing, each) for each in design.discounts]
    texts += [""] * (len(design.factors) - len(texts))
    for other in (flow.borrowing for flow in design.flows[1:]):
        priors = describe_model(other).variables.query("role == 'parameter'")["distribution"]
        listing = ", ".join(f"{name} ~ {prior}" for name, prior in priors.items())
        texts.append(f"a model of its own, with {listing}, and {text(other, other.discount)}")
    labels = map(str, ["model", *design.labels])
    return dict(zip(labels, (texts[at] for at in design.positions), strict=True))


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
        if draws[0].size > 12:
            return f"{draws[0].size} values"
        if len(draws) == 1:
            return ", ".join(f"{value:.5g}" for value in draws.ravel())
        means = ", ".join(map(shown, draws.mean(axis=0).ravel(), 10 * draws.std(axis=0).ravel()))
        sds = ", ".join(f"{value:.2g}" for value in draws.std(axis=0).ravel())
        return f"mean {means}; sd {sds} ({len(draws):,} draws)"

    return {name: show(draws) for name, draws in scenario.values.items()}


def _is_null(design: Design, scenario: Scenario) -> bool | None:
    claim, model = design.analyst.rule.claim, design.borrowing.model
    reads_data = reached(design.flow.express(design.quantity), design.flow.inputs)
    # A planned model holds typical patients, over whom an estimand is averaged.
    if claim is None or (reads_data and not design.planned):
        return None
    truths = [scenario.evaluate(model, each, min(scenario.size, 500)) for each in design.quantity]
    holds = claim.truly_holds(np.concatenate(truths).astype(float))
    return None if holds.any() and not holds.all() else not bool(holds.any())


def describe_design(
    design: Design, threshold: Array | None = None, analysis: int = 0, binding: bool = True
) -> Protocol:
    """`threshold` stands in for the rule's, if it was calibrated. `analysis` has the chosen a0."""
    rule, options, code = design.analyst.rule, design.options, dict[str, str]()
    if threshold is not None:
        bounds = np.broadcast_to(threshold, len(design.seen)).tolist()
        rule = replace(rule, success=tuple(None if bound == NEVER else bound for bound in bounds))

    def in_words(kind: str, criterion: Criterion, sign: str) -> str:
        if not callable(criterion):
            if criterion is None or not rule.claim:
                return "never"
            return f"P({rule.claim.text}) {sign} {as_given(criterion)}"
        text, names = _source_of(criterion), [name for name in code if name.startswith(kind)]
        name = next((n for n in names if code[n] == text), f"{kind} rule {1 + len(names)}")
        code[name] = text
        return name

    arrived = [", ".join(f"{k} ({len(at)})" for k, at in seen.items()) for seen in design.seen]
    columns: dict[str, Any] = {"data so far": arrived, "patients": design.sizes}
    columns = columns if design.planned is None else {"takes place": design.planned.timings}
    columns["success if"] = [in_words("success", each, "≥") for each in rule.success]
    columns["futility if"] = [in_words("futility", each, "<") for each in rule.futility]
    analyses = pd.DataFrame(columns, pd.RangeIndex(1, len(design.seen) + 1, name="analysis"))
    for name in ("claim", "simulate"):
        if callable(function := getattr(options, name)) and function is not design.planned:
            code[name] = _source_of(function)
    labels = pd.Index([str(scenario.label) for scenario in design.scenarios], name="scenario")
    settings = {"method": options.method, "draws": options.draws, "quantity": design.quantity_name}
    model = describe_model(design.borrowing)
    if len(model.sources):
        model.sources["a0"] = design.discounts[analysis].describe()
    return Protocol(
        model,
        pd.DataFrame(map(_truths, design.scenarios), index=labels),
        analyses,
        [rule.bounds(stage) for stage in range(len(design.seen))],
        [_is_null(design, scenario) for scenario in design.scenarios],
        code,
        settings | {"interval": options.interval, "seed": design.seed},
        package_versions(),
        _compared(design),
        binding,
        design.planned.sentences if design.planned else [],
        tuple(design.quantity_names),
    )
