"""A plan in sentences, for the page of a design."""

from collections.abc import Mapping

from pymc_npp.basics.types import Array
from pymc_npp.formula.language.syntax import columns_of
from pymc_npp.formula.plan import Planned
from pymc_npp.formula.planning.cohort import Cohort
from pymc_npp.formula.trial import TrialData


def plan_sentences(
    plan: Planned, trial: TrialData, cohort: Cohort, ratio: Array, priors: Mapping[str, str | None]
) -> list[str]:
    arms = ""
    if trial.arms:
        shares = ":".join(f"{share:g}" for share in ratio)
        arms = f", allocated {shares} to {', '.join(map(str, trial.arms))}"
    texts = [
        f"The formula is {trial.formula.text}, as {trial.family.words}.",
        f"The trial enrols {plan.size} patients{arms}.",
    ]
    if plan.accrual is not None:
        steps = [f"{n:.0f} by time {t:.4g}" for t, n in zip(*plan.accrual, strict=True)][1:]
        texts.append(f"They enter at random times, on average {', '.join(steps)}.")
    if len(cohort.patients) > 1:
        texts.append(f"Each trial draws their covariates anew, {_source(plan)}.")
    for name in columns_of(*trial.formula.offsets):
        if name in cohort.patients and cohort.patients[name].dtype == float:
            mean = cohort.chances @ cohort.patients[name].to_numpy()
            texts.append(f"In the offset, {name} has a mean of {mean:.4g}.")
    if plan.dropout:
        texts.append(f"They drop out {trial.family.course.dropout_text(plan.dropout)}.")
    if end := end_text(plan):
        texts.append(f"It ends at {end}.")
    if trial.published:
        stated = "; ".join(f"{each.title}, {each.summary.words}" for each in trial.published)
        texts.append(f"These histories are published: {stated}.")
    if defaults := [f"{name} is {words}" for name, words in priors.items() if words]:
        texts.append(f"Before any borrowing, {'; '.join(defaults)}.")
    return texts


def _source(plan: Planned) -> str:
    if plan.covariates is None:
        return "from the history"
    return "by a given function" if callable(plan.covariates) else "from a given frame"


def end_text(plan: Planned) -> str:
    ends = []
    if plan.events is not None:
        ends.append(f"{plan.events} events")
    if plan.follow_up is not None:
        ends.append(f"time {plan.follow_up:g} after the last entry")
    return " or ".join(ends) + (", whichever comes first" if len(ends) > 1 else "")
