"""Write the current part of a planned model, whose data each simulated trial replaces."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.common import listed
from pymc_npp.formula.cohort import Cohort
from pymc_npp.formula.families import Arms
from pymc_npp.formula.frames import CURRENT
from pymc_npp.formula.plan import Planned, assigned
from pymc_npp.formula.predictor import Predictor
from pymc_npp.formula.priors import Graph
from pymc_npp.formula.simulator import EVENT, OFFSET, OUTCOME, PRESENT, Block, Seen, Simulator
from pymc_npp.formula.survival import Survival
from pymc_npp.formula.trial import Trial


def write_planned(
    name: str, predictor: Predictor, plan: Planned, read: Callable[[pd.DataFrame], Trial]
) -> tuple[Simulator, list[Arms]]:
    """Also return the predictors under each arm."""
    trial, extras = predictor.trial, predictor.extras(CURRENT)
    ratio = _checked_ratio(trial, plan)
    blocks, coefficients, groups, own = [], [], [], {trial.treatment, trial.visit}
    for key, term in predictor.terms.items():
        coefficients.append(predictor.coefficient(key, CURRENT))
        is_crossed = trial.treatment in term.columns and not term.columns <= own
        stem = predictor.priors.unused(f"planned {term.name} values") * bool(term.columns)
        by_arm = f"{stem} by arm" * is_crossed
        blocks.append(Block(term.at, (predictor.names[key, CURRENT],), stem, by_arm))
    start = trial.design.matrix.shape[1]
    for group in trial.parsed.groups:
        for levels, variable, factors in predictor.intercepts(group, CURRENT):
            names = tuple(each.name for each in (variable, *factors))
            blocks.append(
                Block(start + np.arange(len(levels)), names, f"planned {names[0]} values")
            )
            coefficients.append(pt.mul(1.0, variable, *factors))
            groups.append((group, levels))
            start += len(levels)
    cohort, nobody = Cohort.of(trial, plan, groups), np.zeros(0, dtype=int)
    seen = Seen(cohort.pool[:, :0], nobody, nobody, nobody, nobody > 0)
    variables = {key: predictor.names[key, CURRENT] for key in extras}
    simulator = Simulator(
        plan,
        trial.family,
        cohort,
        trial.arms,
        ratio,
        blocks,
        variables,
        read,
        seen,
        predictor.priors.words,
    )
    data = {key: pm.Data(key, values) for key, values in simulator.placeholders().items()}

    offset, visits = data.get(OFFSET, 0.0), cohort.pool.shape[2]
    columns = (
        pt.concatenate([data[block.data] for block in blocks[1:]], axis=1) if blocks[1:] else None
    )
    eta = coefficients[0][0] + offset + pt.zeros(plan.size * visits)
    eta += 0 if columns is None else pt.dot(columns, pt.concatenate(coefficients[1:]))
    heights = trial.family.log_density(eta, data[OUTCOME], data.get(EVENT), extras)
    pm.Potential(
        name,
        (heights * data[PRESENT]).reshape((plan.size, -1)).sum(axis=1)
        if trial.visit
        else heights * data[PRESENT],
    )

    return simulator, _under_each_arm(predictor, simulator, coefficients, data)


def _under_each_arm(
    predictor: Predictor, simulator: Simulator, coefficients: list[Graph], data: dict[str, Graph]
) -> list[Arms]:
    trial, blocks, cohort, plan = (
        predictor.trial,
        simulator.blocks,
        simulator.cohort,
        simulator.plan,
    )
    offset, visits, own = (
        data.get(OFFSET, 0.0),
        cohort.pool.shape[2],
        {trial.treatment, trial.visit},
    )
    terms: list[Any] = [*predictor.terms.values(), *[None] * len(cohort.groups)]
    is_fixed = [term is not None and term.columns <= own for term in terms]
    is_treated = [term is not None and trial.treatment in term.columns for term in terms]

    def part(arm: int, chosen: list[bool]) -> Graph:
        """At the last visit: one number if it is the same for all, and else one for each."""
        total = pt.zeros(1)
        for block, beta, fixed, flag in zip(blocks, coefficients, is_fixed, chosen, strict=True):
            if flag and fixed:
                total += pt.dot(cohort.pool[arm, 0, -1, block.columns], beta)
            elif flag:
                total += pt.dot(
                    data[block.by_arm][arm]
                    if block.by_arm
                    else data[block.data][visits - 1 :: visits],
                    beta,
                )
        return total

    # Before any trial has filled the data, every patient counts alike.
    shares = data[PRESENT][::visits] + 1e-100
    shares, control = shares / shares.sum(), part(0, [True] * len(blocks))
    if all(is_fixed) and OFFSET not in data:
        shares = np.ones(1)
    else:
        control += pt.zeros(plan.size)
    found, is_constant = [], not any(block.by_arm for block in blocks)
    for arm in range(1, len(trial.arms)):
        change = part(arm, is_treated) - part(0, is_treated)
        difference = change[0] if is_constant else pt.dot(shares, change)
        found.append(Arms(control, control + change, difference, is_constant, offset, shares))
    return found


def _checked_ratio(trial: Trial, plan: Planned) -> Any:
    """In the order of the model's arms."""
    if isinstance(trial.family, Survival):
        if plan.events is None and plan.follow_up is None:
            raise ValueError(
                "A survival trial needs an end. Give planned events=, follow_up= or both."
            )
    elif plan.events is not None:
        raise ValueError("Only a survival trial can end at some events. Leave events out.")
    elif plan.dropout >= 1:
        raise ValueError("For this family, dropout is the share that is lost. Keep it below 1.")
    if trial.treatment is None:
        if plan.arms or plan.ratio.tolist() not in ([1], [1, 1]):
            raise ValueError("allocation needs arms. Pass their column as treatment=.")
        return np.ones(1)
    given = pd.Series(plan.ratio, trial.studies.frames[CURRENT][trial.treatment].unique().tolist())
    ratio = given[trial.arms].to_numpy()
    counts = np.bincount(assigned(ratio, plan.size, 0 * ratio), minlength=len(ratio))
    may_lack = np.arange(len(ratio)) < (len(trial.studies.frames) > 1 and not ratio[0])
    if empty := [trial.arms[k] for k in np.flatnonzero((counts == 0) & ~may_lack)]:
        raise ValueError(f"allocation leaves the arm {listed(empty)} empty. Give it a share.")
    return ratio
