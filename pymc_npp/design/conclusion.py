"""What a search found, in words that its own figures bear out."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.digits import as_given, shown, with_error
from pymc_npp.basics.types import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.candidates import Targets, Verdict
from pymc_npp.design.risks import doubles_at, rate_in_words, rising_edges, worst_row
from pymc_npp.design.sizing import SizeSearch
from pymc_npp.design.trade_off import TradeOff
from pymc_npp.model.reading.annotations import ModelledPlan
from pymc_npp.results.design import NO_BORROWING, OWN, CharacteristicsRecord, level_at, level_words

_TALLY_TEXTS = {
    "size": "{:.0f} patients",
    "events": "{:.0f} events",
    "duration": "a duration of {:.3g}",
}


def name_design(size: float, patients: float, a0: Any, threshold: Any) -> str:
    """A size is whatever `build` takes, such as patients in an arm, so the total is named too."""
    unit = "as given to build" if np.isnan(patients) else f"{patients:,.0f} patients in all"
    discount = "" if a0 is None else f", with a0 = {a0}"
    bound = as_given(threshold) if np.ndim(threshold) == 0 else str(list(threshold))
    return f"size {as_given(size)} ({unit}){discount} and the threshold {bound}"


def conclude_unmet(design: str, verdict: Verdict, targets: Targets) -> str:
    return (
        f"No design meets the targets: {_goals(targets)}. The closest is {design}. "
        f"{_figures(verdict)}"
    )


def conclude_met(design: str, verdict: Verdict, targets: Targets) -> str:
    """Fresh trials may miss a target by a little, and the search still accept the design."""
    misses = []
    if verdict.type_one_error > targets.alpha:
        misses.append(f"the type I error is above the target of {targets.alpha:g}")
    if verdict.power < targets.power:
        misses.append(f"the power is below the target of {targets.power:g}")
    if misses:
        return (
            f"The search chose {design}, but could not confirm that it meets the targets. "
            f"{_figures(verdict)} In those fresh trials {' and '.join(misses)}, though Monte "
            "Carlo error could account for that. To settle it, pass more trials."
        )
    basis = ", to within Monte Carlo error," if verdict.trials else ""
    return (
        f"The smallest design that reaches a {_goals(targets)}{basis} is {design}. "
        f"{_figures(verdict)}"
    )


def _goals(targets: Targets) -> str:
    return f"power of {targets.power:g} with a type I error of at most {targets.alpha:g}"


def _rate(verdict: Verdict, value: float, error: float) -> str:
    return with_error(value, error) if verdict.trials else shown(value, error=1e-4)


def _figures(verdict: Verdict) -> str:
    rate = partial(_rate, verdict)
    basis = f"from {verdict.trials:,} trials" if verdict.trials else "by summing over the outcomes"
    return (
        f"Its power is {rate(verdict.power, verdict.power_mcse)}, and its type I error "
        f"{rate(verdict.type_one_error, verdict.type_one_error_mcse)}, {basis}."
    )


def in_patients_and_time(found: CharacteristicsRecord) -> str:
    """For a planned trial. The alternative is the last scenario of a search."""
    assert found.looks is not None
    last_look, alternative = found.looks.iloc[-1], found.table.iloc[-1]
    texts = {name: text for name, text in _TALLY_TEXTS.items() if name in last_look}
    full = ", ".join(text.format(last_look[name]) for name, text in texts.items())
    stopped = ", ".join(
        text.format(alternative[f"expected_{name}"]) for name, text in texts.items()
    )
    early = f" With early stops, that falls to {stopped}." if stopped != full else ""
    return f" Under the alternative, the full trial has on average {full}.{early}"


def conclude_trade_off(trade_off: TradeOff, level: str | None) -> str:
    """For the model's own analysis. `level` names the estimand that has the control's level."""
    own, alone = trade_off.searches.get(OWN), trade_off.searches.get(NO_BORROWING)
    if own is None or own is alone:
        return ""
    if not own.is_met:
        if alone is None or not alone.is_met:
            return ""
        return f" Without borrowing, size {as_given(alone.size)} meets the targets."
    if alone is None:
        sentences = [f"Without borrowing {trade_off.why_no_search}, so no saving is given."]
    else:
        sentences = [_saving(own, alone), doubt_of_saving(trade_off)]
    sentences.append(trade_off.untraced)
    if (curve := trade_off.curve(OWN)) is not None:
        sentences += _risks(curve, own.targets.alpha, level)
    return "".join(f" {each}" for each in sentences if each)


def doubt_of_saving(trade_off: TradeOff) -> str:
    """A saving may come from a threshold that is too lax without borrowing, and not from power."""
    alone = trade_off.searches.get(NO_BORROWING)
    if alone is None or alone is trade_off.searches[OWN] or not (lax := _too_lax(alone)):
        return ""
    size, verdict = lax
    remedy = "Pass more trials" if alone.targets.calibrates else "Leave threshold out"
    return (
        f"Without borrowing, size {as_given(size)} has the power, and misses only by its type I "
        f"error of {_rate(verdict, verdict.type_one_error, verdict.type_one_error_mcse)}. "
        f"{remedy}, to find the saving at equal type I errors."
    )


def _too_lax(search: SizeSearch) -> tuple[Any, Verdict] | None:
    """The smallest size that was passed over for its type I error alone."""
    targets = search.targets
    for index, candidate in sorted(search.tried.items()):
        if search.is_met and index >= search.index:
            break
        _, verdict = candidate.steps[-1]
        if verdict.power >= targets.power and verdict.type_one_error > targets.alpha:
            return search.sizes[index], verdict
    return None


def _saving(own: SizeSearch, alone: SizeSearch) -> str:
    if not alone.is_met:
        largest = max(alone.tried)
        opening = f"Without borrowing, no size up to {as_given(own.sizes[-1])} meets the targets"
        if largest <= own.index or _too_lax(alone):
            return f"{opening}."
        more = _difference(own, alone.tried[largest].design, own.sizes[largest])
        return f"{opening}, so borrowing saves more than {more}."
    if alone.index == own.index == 0:
        return "That size would do without borrowing too. To find a saving, list smaller sizes."
    if alone.size == own.size:
        return "The same size would do without borrowing, so borrowing saves nothing here."
    amount = _difference(own, alone.candidate.design, alone.size)
    outcome = f"saves {amount}" if alone.size > own.size else f"saves nothing, and costs {amount}"
    if 0 in (own.index, alone.index):
        outcome += ", or more if a size below those given would do"
    return f"Without borrowing it would take size {as_given(alone.size)}, so borrowing {outcome}."


def _difference(own: SizeSearch, other: Design, other_size: float) -> str:
    """In patients and in events, as far as the size sets them."""

    def counts(design: Design) -> Array:
        plan = design.planned and design.planned.plan
        events = plan.events if isinstance(plan, ModelledPlan) else None
        return np.array([design.sizes[-1], events], dtype=float)

    gaps = np.abs(counts(other) - counts(own.candidate.design))
    texts = [
        f"{n:,.0f} {unit}" for n, unit in zip(gaps, ("patients", "events"), strict=True) if n > 0
    ]
    return " and ".join(texts) or f"{abs(other_size - own.size):.6g} in the size given to build"


def _risks(curve: pd.DataFrame, alpha: float, level: str | None) -> list[str]:
    def where(drift: float) -> str:
        if (text := level_at(curve, drift, level)) is None:
            return f"at a drift of {drift:.3g}"
        return f"if the {level_words(level)} is {text} (a drift of {drift:.3g})"

    worst, doubles = worst_row(curve), doubles_at(curve, alpha)
    low, high = curve["drift"].iloc[[0, -1]]
    sentences = [
        f"Over drifts from {low:.3g} to {high:.3g}, the worst type I error is "
        f"{rate_in_words(worst)}, {where(worst['drift'])}."
    ]
    if rising_edges(curve):
        sentences.append("It is still rising at the edge of that range, so this is no upper bound.")
    if np.isnan(doubles):
        basis = ", to within Monte Carlo error" if worst["type_i_error"] >= 2 * alpha else ""
        return [
            *sentences,
            f"Within the range it stays below {2 * alpha:g}, twice its target{basis}.",
        ]
    # A crossing lies between two traced drifts. At a traced one, the error is past it already.
    traced = curve[curve["drift"] == doubles]
    if len(traced):
        rate = rate_in_words(traced.iloc[0])
        return [*sentences, f"It is already {rate}, over twice its target, {where(doubles)}."]
    return [*sentences, f"It reaches {2 * alpha:g}, twice its target, {where(doubles)}."]
