"""Power, type I error and the like."""

import os
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_npp.analysis.claims import ClaimLike, CriteriaLike
from pymc_npp.basics.process import public_call
from pymc_npp.basics.progress import OnProgress, progress_bar
from pymc_npp.basics.types import Array, Model, Roles, Seed
from pymc_npp.design.assembly import Design
from pymc_npp.design.calibration import calibrated_thresholds, until_settled
from pymc_npp.design.checked import check_design
from pymc_npp.design.exact import Enumeration
from pymc_npp.design.plan.limits import read_trials
from pymc_npp.design.plan.options import Options, Simulate
from pymc_npp.design.plan.rules import Decide, Futility
from pymc_npp.design.posterior.records import STOPS
from pymc_npp.design.protocol import describe_design
from pymc_npp.design.results import OperatingCharacteristics, tabulate
from pymc_npp.design.samples import Sample, simulated_sample


@public_call
def operating_characteristics(
    model: Model,
    scenarios: Mapping[Hashable, Any],
    *,
    quantity: str | None = None,
    claim: ClaimLike | CriteriaLike | None = None,
    threshold: float | Sequence[float | None] | None = None,
    success: Decide | Sequence[Decide | None] | None = None,
    trials: int | None = None,
    method: str = "auto",
    compare: Mapping[Hashable, Any] | None = None,
    looks: Sequence[Any] | None = None,
    futility: Futility = None,
    simulate: Simulate | None = None,
    n: float | Sequence[float] | None = None,
    interval: float = 0.95,
    draws: int = 4000,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    cross_check: bool = False,
    name: str | None = None,
    potentials: Roles | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> OperatingCharacteristics:
    """Analyse many trials under each scenario, keeping the history as it is.

    Parameters
    ----------
    model : pm.Model
        A model that borrows, or a plain one, all of whose observed variables are current data.
        Those set the trial's size; their values play no part.
    scenarios : dict
        From a label to a dict of true values. A value is a point, an array of draws along a
        leading axis, or a ``.dist()``. A Dataset of draws, or a `restrict`, also serves.
    quantity : str, optional
        A variable or an element of one. Its bias, RMSE, coverage and interval width are reported.
        A vector makes a claim of each element, and success means any.
    claim : str, callable or dict, optional
        Such as ``"> 0"``. A trial succeeds if its probability reaches `threshold`. A dict such as
        ``{"> 0": 0.975, "> 50": 0.5}`` has claims that must all reach their own thresholds.
    threshold : float or list, optional
        0.95 by default. A list has an entry for each analysis, and None where there is no stop.
    success : callable or list, optional
        From a posterior Dataset to a bool, in place of `claim` and `threshold`.
    trials : int
        For each scenario. ``method="exact"`` needs none.
    method : {"auto", "exact", "nuts"}
        Simulate, and reweight wherever that is sound; sum over all outcomes, if they are a few
        counts; or simulate, and run NUTS on every data set.
    compare : dict, optional
        From a label to another discount or another model, which analyses the same trials. A
        model takes the trial's data where the names match, and otherwise keeps its own.
    looks : list, optional
        What arrives before each interim analysis: a name, ``rows(...)`` or a list of those. The
        final analysis sees everything. For a planned model, shares of its events or patients.
    futility : float, callable, list or dict, optional
        Stop if the claim's probability is below this number, if this function returns True, or if
        all the criteria of a dict such as ``{"< 40": 0.9}`` hold.
    simulate : callable, optional
        ``simulate(truth, rng)`` returns a dict of current outcomes or ``pm.Data``, by name.
        Outcomes that it leaves out are drawn from the model. For follow-up that grows, it returns
        a list, with such a dict for each analysis.
    n : float or list, optional
        The patients so far at each analysis, if the model does not show them.
    interval : float
        The mass of the quantity's equal-tailed interval.
    draws : int
        Posterior draws for a rule that is a function, and for NUTS. More make every analysis more
        precise.
    executor : concurrent.futures.Executor, optional
        By default the trials run in this process. The table is the same either way.
    checkpoint : path, optional
        Keep finished trials in this file, and resume from it.
    cross_check : bool
        Also check log C, some trials and the simulated data by plain PyMC.
    name, potentials, random_seed, progressbar
        As for `sample_prior`.

    Returns
    -------
    OperatingCharacteristics

    Warns
    -----
    AccuracyWarning
        If any trial failed, or if a threshold lies on a likely outcome.

    Examples
    --------
    >>> <design>
    >>> table = npp.operating_characteristics(borrowing, scenarios, trials=100, **rule).table
    """
    options = Options.among(locals())
    if method != "exact":
        if trials is None:
            raise TypeError("Pass the number of trials to simulate, or method='exact'.")
        trials = read_trials(trials, minimum=1)
    with progress_bar("Analysing trials", progressbar) as report:
        design = Design(model, scenarios, options)
        # A comparison also calibrates its thresholds, which may take back a stop for success.
        calibrates = bool(design.labels) and success is None
        stops = ("futility",) if calibrates else STOPS
        if method == "exact":
            samples = _sum_all(design, report, stops)
        else:
            samples = simulate_all(design, trials or 0, report, stops, resumable=True)
        checked = check_design(design, samples, report) if cross_check else None
    result = tabulate(design, samples)
    if checked is None:
        return result
    return replace(result, cross_check=checked, problems=(*checked.problems, *result.problems))


def _sum_all(design: Design, report: OnProgress, stops: tuple[str, ...]) -> list[Sample]:
    """Sum over all outcomes. Those near a calibrated threshold are analysed again, more finely."""
    outcomes = Enumeration(design, design.runner(report, resumable=True))

    def samples() -> list[Sample]:
        records = outcomes.decide(stops=stops)
        return [outcomes.sample(index, records) for index in range(len(design.scenarios))]

    def settle(thresholds: Array) -> Array:
        outcomes.decide(thresholds, stops=stops)
        return calibrated_thresholds(samples(), description)

    if design.labels:
        description = describe_design(design)
        until_settled(calibrated_thresholds(samples(), description), settle)
    return samples()


def simulate_all(
    design: Design, trials: int, report: OnProgress, stops: tuple[str, ...], resumable: bool
) -> list[Sample]:
    design.require_room_for(trials)
    runner = design.runner(report, resumable)
    tasks = {}
    for index, scenario in enumerate(design.scenarios):
        report(0, f"pilot trials of {scenario.label}")
        tasks[index] = design.simulated(index, stops)
    finished = runner.collect(tasks, dict.fromkeys(tasks, np.arange(trials)))
    return [simulated_sample(design, each) for each in finished.values()]
