"""Power, type I error and the like, by simulation."""

import os
import tempfile
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from pathlib import Path
from typing import Any

import xarray as xr

from pymc_npp.common import Seed, listed, number_between, resolve_seed, warn_accuracy, whole_number
from pymc_npp.design.analyst import Analyst
from pymc_npp.design.checkpoint import Checkpoint
from pymc_npp.design.dispatch import run_batches
from pymc_npp.design.identity import differences, identify
from pymc_npp.design.results import Ledger, OperatingCharacteristics, tabulate
from pymc_npp.design.scenarios import read_scenarios
from pymc_npp.design.simulation import Design, Simulate
from pymc_npp.progress import OnProgress, progress_bar
from pymc_npp.reading.history import Roles
from pymc_npp.reading.variables import Model
from pymc_npp.writing.matching import checked_borrowing


def operating_characteristics(
    model: Model,
    scenarios: Mapping[Hashable, Any],
    *,
    success: Callable[[xr.Dataset], Any],
    trials: int,
    quantity: str | None = None,
    interval: float = 0.95,
    simulate: Simulate | None = None,
    draws: int = 4000,
    method: str = "auto",
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    name: str | None = None,
    potentials: Roles | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> OperatingCharacteristics:
    """Simulate and analyse many trials under each scenario, keeping the history as it is.

    Parameters
    ----------
    model : pm.Model
        A model that borrows. Its current data set the trial's size; their values play no part.
    scenarios : dict
        From a label to a dict of true values. A value is a point, an array of draws along a
        leading axis, or a ``.dist()``. A Dataset of draws also serves as a scenario.
    success : callable
        From a posterior Dataset to a bool.
    trials : int
        For each scenario.
    quantity : str, optional
        A variable or an element of one, for bias, RMSE, coverage and interval width.
    interval : float
        The mass of that equal-tailed interval.
    simulate : callable, optional
        ``simulate(truth, rng)`` returns a dict of current outcomes or ``pm.Data``, by name.
        Outcomes that it leaves out are drawn from the model.
    draws : int
        Posterior draws for each trial.
    method : {"auto", "nuts"}
        Reweight a pool of draws wherever that is sound, or run NUTS on every data set.
    executor : concurrent.futures.Executor, optional
        By default the trials run in this process. The table is the same either way.
    checkpoint : path, optional
        Keep finished trials in this file, and resume from it.
    name, potentials, random_seed, progressbar
        As for `sample_prior`.

    Warns
    -----
    AccuracyWarning
        If any trial failed.
    """
    whole_number("trials", trials, minimum=1)
    if not callable(success) or not (simulate is None or callable(simulate)):
        raise TypeError("success, and simulate if it is given, must be functions.")
    if method not in ("auto", "nuts"):
        raise ValueError(f"method must be 'auto' or 'nuts', not {method!r}.")
    if not (quantity is None or isinstance(quantity, str)):
        raise TypeError(
            "quantity must be a name. For a function of the parameters, add a pm.Deterministic."
        )
    if not (executor is None or isinstance(executor, Executor)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor()."
        )
    borrowing = checked_borrowing(model, name, potentials)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    saved = None if store is None else store.saved_design()
    seed = saved["random_seed"] if saved and random_seed is None else resolve_seed(random_seed)
    design = Design(
        model,
        name,
        potentials,
        read_scenarios(model, borrowing, scenarios, seed),
        success,
        simulate,
        quantity,
        number_between("interval", interval, 0, 1),
        whole_number("draws", draws, minimum=400),
        method,
        seed,
    )

    with progress_bar("Simulating trials", progressbar) as report:
        analyst = Analyst(design)
        identity = identify(analyst)
        if saved and (changed := differences(saved, identity)):
            raise ValueError(
                f"The checkpoint {os.fspath(checkpoint or '')!r} is of another design: it "
                f"differs in {listed(changed)}. Restore that, or give a new path."
            )
        for index, scenario in enumerate(design.scenarios):
            report(0, f"pilot trials of {scenario.label}")
            analyst.plans.append(analyst.plan(index))
        ledger = Ledger(len(design.scenarios), trials, analyst.width)
        if store is not None and saved:
            for batch in store.batches():
                ledger.add(batch)
        elif store is not None:
            store.create(identity)
        try:
            _run(analyst, ledger, executor, store, report)
        except BaseException as error:
            if ledger.done.any():
                path = str((store or _rescue(ledger, identity)).path)
                error.add_note(
                    f"{ledger.done.sum()} trials are kept. Resume with checkpoint={path!r}."
                )
            raise

    a0_columns = [f"a0[{label}]" for label in borrowing.labels or ()] or ["a0"]
    result = tabulate(ledger, design.scenarios, a0_columns, quantity is not None, seed)
    _warn_of_failures(result)
    if borrowing.normalizer is not None:
        borrowing.normalizer.warn_of_problems()
    return result


def _run(
    analyst: Analyst,
    ledger: Ledger,
    executor: Executor | None,
    store: Checkpoint | None,
    report: OnProgress,
) -> None:
    # Batches of a few seconds: that much is lost at an interruption.
    most = max(1, ledger.done.shape[1] // 20)
    sizes = [min(most, 250 if plan.is_cheap else 10) for plan in analyst.plans]
    done = int(ledger.done.sum())
    with closing(run_batches(analyst, ledger.remaining(sizes), executor)) as batches:
        for batch in batches:
            if store is not None:
                store.add(batch)
            ledger.add(batch)
            done += len(batch.trials)
            report(done / ledger.done.size, f"{done:,} of {ledger.done.size:,}")


def _rescue(ledger: Ledger, identity: Mapping[str, Any]) -> Checkpoint:
    store = Checkpoint(Path(tempfile.mkdtemp(prefix="pymc_npp_")) / "trials.sqlite")
    store.create(identity)
    for batch in ledger.finished():
        store.add(batch)
    return store


def _warn_of_failures(result: OperatingCharacteristics) -> None:
    table = result.table
    for label, row in table[table["failed"] > 0].iterrows():
        share = row["failed"] / row["trials"]
        least = (1 - share) * row["success"] if share < 1 else 0.0
        own = result.trials["scenario"].map(str) == str(label)
        warn_accuracy(
            f"{row['failed']:.0f} of {row['trials']:.0f} trials failed in scenario {label!r}. The "
            f"table leaves them out; with them the success rate lies in [{least:.3f}, "
            f"{least + share:.3f}]. See .trials['error']. The commonest reason: "
            f"{result.trials.loc[own, 'error'].mode()[0]}"
        )
