"""The chance that a trial under way will end in success."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_npp.analysis.claims import ClaimLike, CriteriaLike
from pymc_npp.analysis.evidence import Estimate
from pymc_npp.analysis.from_data import with_a0_from_data
from pymc_npp.analysis.sampling import draw_posterior
from pymc_npp.analysis.study import studying
from pymc_npp.basics.arguments import draw_seed, resolve_seed
from pymc_npp.basics.process import public_call
from pymc_npp.basics.progress import progress_bar
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Model, Roles, Seed
from pymc_npp.design.assembly import Design
from pymc_npp.design.operating import simulate_all
from pymc_npp.design.plan.limits import read_trials
from pymc_npp.design.plan.looks import Seen, current_parts, everything, read_seen
from pymc_npp.design.plan.options import Options, Simulate
from pymc_npp.design.plan.rules import Decide, read_rule
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.posterior.records import STOPS
from pymc_npp.design.results import tabulate
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.power_model import read_borrowing
from pymc_npp.model.writing.matching import checked_borrowing
from pymc_npp.model.writing.thawed import with_data

_POSTERIOR_DRAWS = 20_000


@public_call
def predictive_probability(
    model: Model,
    seen: Any,
    *,
    quantity: str | None = None,
    claim: ClaimLike | CriteriaLike | None = None,
    threshold: float | None = None,
    success: Decide | None = None,
    trials: int = 10_000,
    simulate: Simulate | None = None,
    at_risk: Any = None,
    draws: int = 4000,
    executor: Executor | None = None,
    name: str | None = None,
    potentials: Roles | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Estimate:
    """Estimate the chance of final success at an interim analysis.

    Parameters are drawn from their posterior given the history and the data seen. The rest of the
    trial is drawn from them, and each completed trial is analysed. The result has ``.estimate``
    and ``.stderr``.

    Parameters
    ----------
    model : pm.Model
        At the trial's final size. Data not yet seen are placeholders. It need not borrow.
    seen : str, rows(...) or list of those
        The current data that are real. For a planned model, a data frame of the patients so far.
    quantity, claim, threshold, success
        The rule of the final analysis, as for `operating_characteristics`.
    trials : int
    simulate : callable, optional
        As for `operating_characteristics`. An outcome that it returns is taken whole, so that it
        can extend the follow-up of patients already seen. It must then keep what was seen. Rows
        whose outcomes it leaves to the model keep their covariates.
    at_risk : str, bool or array_like of bool, optional
        For a planned trial, who is still followed, of those with no event or no outcome yet. By
        default all are, but a plan with dropout must be told.
    draws, executor, name, potentials, random_seed, progressbar
        As for `operating_characteristics`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> <design>
    >>> chance = npp.predictive_probability(model, "pilot", trials=200, **rule).estimate
    """
    trials = read_trials(trials, minimum=1)
    options = Options.among(locals())
    read_rule(quantity, options, 1)  # to refuse a bad rule before any sampling
    borrowing = checked_borrowing(model, name, potentials, plain=True)
    rng = np.random.default_rng(resolve_seed(random_seed))
    plan = annotations_of(model).plan
    if plan is not None and simulate is None:
        arrived = None
        data, plan = plan.under_way(seen, at_risk)
        interim = read_borrowing(with_data(model, data), name, borrowing.roles, plain=True)
    elif at_risk is not None:
        raise ValueError("at_risk is for a model made from npp.planned. Leave it out.")
    else:
        arrived = read_seen(model, borrowing, seen, "seen")
        if simulate is None and _row_count(arrived) == _row_count(everything(borrowing)):
            raise ValueError(
                "seen names all the current data, so nothing is left to predict. Write the model "
                "at its final size, with zeros and not NaN as placeholders for the data to come."
            )
        parts = current_parts(borrowing)
        terms = [parts[each].select(entries, None) for each, entries in arrived.items()]
        interim = replace(borrowing, only=tuple(terms))
    whole = replace(interim, only=None)
    parameters = whole.prior_over([whole.current]).parameters
    if borrowing.discount.is_from_data:
        interim = with_a0_from_data(interim, draw_seed(rng), progressbar)
    with studying(interim, "Interim", DEFAULT_MAX_DRAWS, rng, progressbar, parameters) as study:
        values, effective = draw_posterior(study, parameters, _POSTERIOR_DRAWS, _POSTERIOR_DRAWS)
    truth = {rv.name: value for rv, value in zip(parameters, values, strict=True)}

    options = replace(options, random_seed=draw_seed(rng))
    with progress_bar("Completing the trial", progressbar) as report:
        scenario = Scenario("the interim posterior", truth, tuple(truth))
        design = Design(model, {scenario.label: scenario}, options, arrived=arrived, plan=plan)
        samples = simulate_all(design, trials, report, STOPS, resumable=False)
    result = tabulate(design, samples)
    rate, error = result.table[["success", "success_mcse"]].iloc[0]
    # The posterior draws add an error too. This bounds it, as if they decided every trial.
    from_posterior = rate * (1 - rate) / min(effective, _POSTERIOR_DRAWS)
    return Estimate(float(rate), float(np.sqrt(error**2 + from_posterior)))


def _row_count(seen: Seen) -> int:
    return sum(len(rows) for rows in seen.values())
