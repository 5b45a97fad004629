"""What the report says of published histories: what was given, and how it was read."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.digits import shown
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.summaries.means import averaged_covariates
from pymc_npp.formula.summaries.placing import Placed
from pymc_npp.formula.summaries.population import Population
from pymc_npp.formula.trial import TrialData


def published_note(parameters: Parameters) -> Any:
    """A function, since the pictures are drawn only for a report."""
    trial = parameters.trial
    if not trial.published:
        return []
    pairs = list(zip(trial.published, parameters.populations, strict=True))
    table = pd.DataFrame(
        [_row(trial, *pair) for pair in pairs],
        pd.Index([placed.title for placed in trial.published], name="study and arm"),
    )
    texts = _assumptions(trial)
    if unused := dict.fromkeys(name for each in parameters.populations for name in each.unused):
        texts.append(f"The formula has no use for {listed(unused)}, of what was published.")
    return partial(_section, [table, *texts], trial.published)


def _section(parts: list[Any], published: Sequence[Placed], asked: Any) -> list[Any]:
    pictures = [each.summary.picture(each.title) for each in published]
    return [*parts, *filter(None, pictures)]


def _row(trial: TrialData, placed: Placed, population: Population) -> dict[str, Any]:
    summary = placed.summary
    row = {"patients": summary.n, "published": summary.words}
    if placed.visit is not None:
        row["published"] = f"{summary.words}, at {trial.request.visit} {placed.visit}"
    if covariates := averaged_covariates(trial):
        counts = trial.current_patients
        stated = []
        for mean in population.means:
            own = shown(np.average(mean.values, weights=counts), mean.values.std())
            stated.append(f"{mean.name} {mean.published:g} ({own} in the trial)")
        matched = {column for mean in population.means for column in mean.columns}
        if unmatched := [name for name in covariates if name not in matched]:
            stated.append(f"{', '.join(unmatched)} as in the trial")
        row["mean covariates"] = "; ".join(stated)
        row["effective share of the trial"] = f"{population.worth:.0%}"
    return row


def _assumptions(trial: TrialData) -> list[str]:
    kinds = {each.summary.is_of_an_arm for each in trial.published}
    has_covariates = bool(averaged_covariates(trial))
    texts = []
    if True in kinds and has_covariates:
        texts.append(
            "A published arm is taken for the model's average over the trial's patients, "
            "reweighted to its means. The effective share says how much of the trial that leaves. "
            "A covariate with no published mean is taken to be as in the trial."
        )
    if True in kinds and trial.formula.groups:
        texts.append("Its patients are taken to be from many sites other than the trial's.")
    if False in kinds:
        adjusted = ", for the formula's covariates," if has_covariates else ""
        texts.append(
            f"A published estimate is taken for the {trial.family.effect}{adjusted} in patients "
            "like the trial's, with a normal error. It says nothing of the controls."
        )
    return texts
