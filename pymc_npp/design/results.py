"""The trials finished so far, and the table made of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.analysis.display import Sections, Shown
from pymc_npp.design.analyst import COLUMNS, Finished
from pymc_npp.design.dispatch import Batch
from pymc_npp.design.scenarios import Scenario


class Ledger:
    def __init__(self, scenarios: int, trials: int, width: int) -> None:
        self.values = np.full((scenarios, trials, width), np.nan)
        self.done = np.zeros((scenarios, trials), dtype=bool)
        self.errors: list[dict[int, str]] = [{} for _ in range(scenarios)]

    def add(self, batch: Finished) -> None:
        wanted = batch.trials < self.done.shape[1]
        self.values[batch.scenario, batch.trials[wanted]] = batch.values[wanted]
        self.errors[batch.scenario].update(batch.errors)
        self.done[batch.scenario, batch.trials[wanted]] = True

    def remaining(self, sizes: Sequence[int]) -> Iterator[Batch]:
        for scenario, (done, size) in enumerate(zip(self.done, sizes, strict=True)):
            trials = np.flatnonzero(~done)
            yield from ((scenario, trials[at : at + size]) for at in range(0, len(trials), size))

    def finished(self) -> Iterator[Finished]:
        for scenario, done in enumerate(self.done):
            if done.any():
                yield Finished(
                    scenario,
                    np.flatnonzero(done),
                    self.values[scenario, done],
                    self.errors[scenario],
                )


@dataclass(frozen=True, eq=False, repr=False)
class OperatingCharacteristics(Shown):
    """The result of `operating_characteristics`.

    Attributes
    ----------
    table : DataFrame
        A row for each scenario. Rates and means are over the trials that did not fail.
    trials : DataFrame
        A row for each trial, with the reason for any failure in `error`.
    random_seed : int
    """

    table: pd.DataFrame
    trials: pd.DataFrame
    random_seed: int

    def _sections(self) -> Sections:
        return [
            (
                "Operating characteristics",
                [self.table.astype(object).T, f"Seed {self.random_seed}."],
            )
        ]


def tabulate(
    ledger: Ledger,
    scenarios: Sequence[Scenario],
    a0_columns: list[str],
    has_quantity: bool,
    seed: int,
) -> OperatingCharacteristics:
    frames, rows = [], []
    for scenario, values, errors in zip(scenarios, ledger.values, ledger.errors, strict=True):
        frame = pd.DataFrame(values, columns=[*COLUMNS, *a0_columns])
        rows.append(_summary(frame, scenario, a0_columns, has_quantity))
        frame = frame.astype({"success": "boolean", "reweighted": "boolean"})
        frame = frame if has_quantity else frame.drop(columns=list(COLUMNS[2:]))
        frame.insert(0, "trial", frame.index)
        frame.insert(0, "scenario", pd.Series([scenario.label] * len(frame), dtype=object))
        frames.append(frame.assign(error=pd.Series(errors, dtype=object)))
    index = pd.Index(
        [scenario.label for scenario in scenarios], name="scenario", tupleize_cols=False
    )
    return OperatingCharacteristics(
        pd.DataFrame(rows, index=index), pd.concat(frames, ignore_index=True), seed
    )


def _summary(
    frame: pd.DataFrame, scenario: Scenario, a0_columns: list[str], has_quantity: bool
) -> dict[str, Any]:
    good = frame[frame["success"].notna()]
    row = {"success": good["success"].mean(), "success_mcse": _rate_error(good["success"])}
    row |= good[a0_columns].mean().to_dict()
    if has_quantity:
        miss = good["estimate"] - good["truth"]
        covered = good["truth"].between(good["lower"], good["upper"])
        row |= {"bias": miss.mean(), "bias_mcse": miss.sem(), "rmse": (miss**2).mean() ** 0.5}
        row |= {"coverage": covered.mean(), "coverage_mcse": _rate_error(covered)}
        row["width"] = (good["upper"] - good["lower"]).mean()
    row |= {
        "trials": len(frame),
        "failed": len(frame) - len(good),
        "reweighted": good["reweighted"].mean(),
    }
    return row | {f"true_{name}": v.item() for name, v in scenario.values.items() if v.size == 1}


def _rate_error(flags: pd.Series) -> float:
    """The binomial standard error, with half a trial added each way so that it is never 0."""
    rate = (flags.sum() + 0.5) / (len(flags) + 1)
    return float(np.sqrt(rate * (1 - rate) / len(flags))) if len(flags) else np.nan
