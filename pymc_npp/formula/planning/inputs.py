"""The pm.Data of a planned trial, which each simulated one replaces."""

import numpy as np
import pandas as pd
import pymc as pm

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.courses import EVENT, OUTCOME, PRESENT
from pymc_npp.formula.families.family import Outcome
from pymc_npp.formula.model.inputs import Covariates, Inputs
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.plan import Planned, assigned
from pymc_npp.formula.planning.cohort import Cohort
from pymc_npp.formula.planning.simulator import OFFSET, Columns, PlanSimulator
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.trial import TrialData


def planned_inputs(parameters: Parameters, plan: Planned) -> tuple[PlanSimulator, Inputs]:
    trial = parameters.trial
    trial.family.course.require_sound(plan)
    parameters.make(parameters.terms, CURRENT)
    sites = parameters.sites(CURRENT)
    terms = {key: _columns_of_term(parameters, key) for key in parameters.terms}
    flags = []
    start = trial.design.matrix.shape[1]
    for each in sites:
        names = tuple(variable.name for variable in [each.variable, *each.scales])
        name = f"planned {names[0]} values"
        at = start + np.arange(each.layout.width)
        flags.append(Columns(at, names, name, f"{name} by arm" if each.layout.treated_arms else ""))
        start += each.layout.width
    simulator = PlanSimulator(
        plan,
        trial,
        Cohort(trial, plan, [each.layout for each in sites]),
        _checked_ratio(trial, plan),
        [*terms.values(), *flags],
        {key: parameters.names[key, CURRENT] for key in trial.family.extras},
        parameters.priors.words,
    )
    data = {name: pm.Data(name, values) for name, values in simulator.placeholders().items()}
    pool = simulator.cohort.pool
    visits = pool.shape[2]
    last_visit = slice(visits - 1, None, visits) if visits > 1 else slice(None)

    def drawn_under(arm: int, own: Columns) -> Graph:
        return data[own.by_arm][arm] if own.by_arm else data[own.data][last_visit]

    def under(arm: int, key: str) -> Graph:
        if parameters.terms[key].columns <= set(trial.placing):
            return pool[arm, :1, -1][:, terms[key].at]
        return drawn_under(arm, terms[key])

    site_data = [(each, data[own.data]) for each, own in zip(sites, flags, strict=True)]
    columns = {key: data[own.data] if own.data else np.ones((1, 1)) for key, own in terms.items()}
    covariates = Covariates(columns, site_data, data.get(OFFSET))
    by_arm = [
        Covariates(
            {key: under(arm, key) for key in terms},
            [(each, drawn_under(arm, own)) for each, own in zip(sites, flags, strict=True)],
            data[OFFSET][last_visit] if OFFSET in data else None,
        )
        for arm in range(len(trial.arms))
    ]
    grid = (
        None if trial.family.visits is None else np.arange(plan.size * visits).reshape(-1, visits)
    )
    outcome = Outcome(data[OUTCOME], data.get(EVENT), visits=grid, present=data[PRESENT])
    # Before any trial has filled the data, every patient counts alike.
    counted = data[PRESENT][::visits] + 1e-100
    return simulator, Inputs(covariates, outcome, by_arm, counted / counted.sum())


def _columns_of_term(parameters: Parameters, key: str) -> Columns:
    trial = parameters.trial
    term = parameters.terms[key]
    names = (parameters.names[key, CURRENT],)
    if key == "Intercept":
        return Columns(term.at, names)
    data = parameters.priors.unused(f"planned {term.name} values")
    is_crossed = trial.request.treatment in term.columns and key != "effect"
    return Columns(term.at, names, data, f"{data} by arm" if is_crossed else "")


def _checked_ratio(trial: TrialData, plan: Planned) -> Array:
    """In the order of the model's arms."""
    treatment = trial.request.treatment
    if treatment is None:
        if plan.arms or plan.ratio.tolist() not in ([1], [1, 1]):
            raise ValueError("allocation needs arms. Pass their column as treatment=.")
        return np.ones(1)
    in_plan = trial.table[treatment][trial.rows["study"] == CURRENT].unique().tolist()
    ratio = pd.Series(plan.ratio, in_plan)[trial.arms].to_numpy()
    counts = np.bincount(assigned(ratio, plan.size, 0 * ratio), minlength=len(ratio))
    empty = [arm for arm, count in zip(trial.arms, counts, strict=True) if not count]
    if len(trial.studies) > 1 and not ratio[0]:
        empty.remove(trial.arms[0])  # its controls are all external
    if empty:
        raise ValueError(f"allocation leaves the arm {listed(empty)} empty. Give it a share.")
    return np.asarray(ratio)
