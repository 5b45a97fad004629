"""Set the posterior of a formula model beside its data, by study and arm."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from pymc_npp.basics.draws import quantile_table
from pymc_npp.basics.types import Graph
from pymc_npp.formula.families.family import Family
from pymc_npp.formula.families.fits import ArmFit, table_of_means
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.model.writing import Mix
from pymc_npp.formula.studies.frames import CURRENT

_DRAWS = 300
_TITLE = "The fit beside the data"


def fit_notes(
    parameters: Parameters, etas: Mapping[int, Graph], mixes: Sequence[Mix]
) -> dict[tuple[str, str], Any]:
    """`etas` has the linear predictor of each study of patients."""
    trial = parameters.trial
    section = partial(_section, trial.family, trial.formula.outcomes[0].text)
    fits = [*_of_patients(parameters, etas), *_of_summaries(parameters, mixes)]
    if not trial.family.has_curves:
        return {("trust", _TITLE): partial(section, fits)}
    # The trial's own curves are part of its result, and so are those of a single arm's controls.
    own = [fit for fit in fits if fit.study == trial.studies[CURRENT].title]
    if all(fit.arm for fit in own):
        own = fits
    return {
        ("arms", "Survival curves"): partial(section, own),
        ("trust", _TITLE): partial(section, fits[len(own) :]),
    }


def _of_patients(parameters: Parameters, etas: Mapping[int, Graph]) -> Iterator[ArmFit]:
    trial = parameters.trial
    visits = trial.family.visits
    for study, arm, _, whole in trial.by_study_and_arm():
        own = trial.rows.index[trial.positions_of(study)]
        parts = {trial.arm_title(arm): whole}
        if visits is not None:
            by_visit = whole.groupby("visit")
            parts = {f"{trial.arm_title(arm)}, {visits.name} {visits[k]}": v for k, v in by_visit}
        for label, rows in parts.items():
            if (rows["weight"] * rows.get("n", 1)).any():
                eta = etas[study][own.get_indexer(rows.index)]
                matrix = trial.design.matrix[trial.rows.index.get_indexer(rows.index)]
                extras = parameters.own_extras(study, parameters.columns_in(matrix))
                graph, observed = trial.family.fit(eta, rows, extras)
                yield ArmFit(trial.studies[study].title, arm, label, observed, graph)


def _of_summaries(parameters: Parameters, mixes: Sequence[Mix]) -> Iterator[ArmFit]:
    trial = parameters.trial
    for placed, mix in zip(trial.published, mixes, strict=True):
        found = placed.summary.fit(trial.family, mix.eta, mix.shares, mix.extras)
        if found is not None:
            graph, observed = found
            kind = "rebuilt" if placed.summary.has_patients else "published"
            label = f"{trial.arm_title(placed.arm)}, {kind}"
            yield ArmFit(trial.studies[placed.study].title, placed.arm, label, observed, graph)


def _section(family: Family, outcome: str, fits: list[ArmFit], asked: Any) -> list[Any]:
    if not fits:
        return []
    draws = asked.evaluate([fit.predicted for fit in fits], _DRAWS)
    means: list[ArmFit] = []
    others: list[ArmFit] = []
    for fit, own in zip(fits, draws, strict=True):
        # Beside curves, a table of events and exposures has only a rate.
        kind = others if own.ndim > 1 else means
        kind.append(fit._replace(predicted=quantile_table(own, asked.interval)))
    shown = family.show_fits(others, outcome) if others else []
    return shown + (table_of_means(means) if means else [])
