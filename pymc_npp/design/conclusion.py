"""What a search found, in words that its own figures bear out."""

from typing import Any

import numpy as np

from pymc_npp.basics.digits import as_given, shown, with_error
from pymc_npp.design.candidates import Targets, Verdict
from pymc_npp.results.design import CharacteristicsRecord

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


def _figures(verdict: Verdict) -> str:
    def rate(value: float, error: float) -> str:
        return with_error(value, error) if verdict.trials else shown(value, error=1e-4)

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
