"""The tables made of a design's trials."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.analysis.display import Sections, Shown, save_page
from pymc_npp.common import Array
from pymc_npp.design.protocol import Protocol, describe_design
from pymc_npp.design.records import FIRST_RECORD, TRUTH, Field, Finished, Route, at_stop
from pymc_npp.design.specification import Design

OWN = "model"  # the label of the model's own analysis in a comparison


class Sample(NamedTuple):
    """The trials of one scenario: simulated and equally likely, or listed with their chances."""

    records: Array  # (trial, analysis, stage, field)
    weights: Array
    truth: Array  # the mean of the true quantity, given the trial
    truth_variance: Array
    benefit: Array  # the chance that the claim is true, given the trial
    covered: Array  # (trial, analysis)
    errors: dict[int, str]
    exact_error: Array | None = None  # of each analysis's success rate; None if simulated
    counts: Array | None = None


def simulated_sample(design: Design, finished: Finished) -> Sample:
    analyst, rows = design.analyst, finished.values
    records = rows[:, FIRST_RECORD:].reshape(len(rows), analyst.analyses, -1, analyst.width)
    truth, claim = rows[:, TRUTH], analyst.rule.claim
    benefit = truth * np.nan if claim is None else claim.holds(truth).astype(float)
    errors = {
        k: finished.errors[n]
        for k, n in enumerate(finished.trials.tolist())
        if n in finished.errors
    }
    weights = np.full(len(rows), 1 / len(rows))
    return covering(Sample(records, weights, truth, 0 * truth, benefit, np.empty(0), errors))


def covering(sample: Sample) -> Sample:
    """Find whether each simulated trial's interval, as of its stop, holds the truth."""
    final, truth = at_stop(sample.records)[1], sample.truth[:, None]
    return sample._replace(
        covered=(final[..., Field.LOWER] <= truth) & (truth <= final[..., Field.UPPER])
    )


@dataclass(frozen=True, eq=False, repr=False)
class OperatingCharacteristics(Shown):
    """The result of `operating_characteristics`.

    Attributes
    ----------
    table : DataFrame
        A row for each scenario. Rates and means are over the trials that did not fail.
    trials : DataFrame
        A row for each trial, as of its stop, with the reason for any failure in `error`. With
        ``method="exact"``, a row for each outcome, with its `chance`.
    comparison : DataFrame or None
        With `compare`, a row for each scenario and analysis. `difference` is the model's success
        rate less that analysis's, and `difference_mcse` its paired error.
    problems : tuple of str
        The warnings raised.
    random_seed : int
    """

    table: pd.DataFrame
    trials: pd.DataFrame
    random_seed: int
    comparison: pd.DataFrame | None
    problems: tuple[str, ...]
    description: Protocol

    def save(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Write one HTML file. An existing file is replaced whole, or not at all."""
        save_page(self, path, title)

    def _sections(self) -> Sections:
        parts = [self.table.astype(object).T, f"Seed {self.random_seed}."]
        sections: list[tuple[str, list[Any]]] = [("Operating characteristics", parts)]
        if self.comparison is not None:
            columns = ["success", "success_mcse", "difference", "difference_mcse"]
            sections.append(("The same trials under other a0", [self.comparison[columns]]))
        return sections


class _Averages:
    """Means over the trials that did not fail, with their Monte Carlo errors."""

    def __init__(self, sample: Sample) -> None:
        self.good = ~np.isnan(at_stop(sample.records)[1][..., Field.SUCCESS]).any(axis=1)
        self.is_exact, self._weights = sample.exact_error is not None, sample.weights[self.good]
        if not self.is_exact:
            self._weights = np.ones(self.good.sum())  # so that a rate is an exact ratio

    def mean(self, values: Array, given: Array | float = 1.0) -> float:
        weights = self._weights * np.broadcast_to(given, self.good.shape)[self.good]
        if not weights.sum() > 0:
            return np.nan
        values = values[self.good].astype(float)
        return float(values[0] if not np.ptp(values) else (weights * values).sum() / weights.sum())

    def error(self, values: Array) -> float:
        count = self.good.sum()
        if self.is_exact or count < 2:
            return 0.0 if self.is_exact else np.nan
        return float(np.std(values[self.good], ddof=1) / np.sqrt(count))

    def rate(self, name: str, flags: Array, given: Array | float = 1.0) -> dict[str, float]:
        """The error is binomial, with half a trial added each way so that it is never 0."""
        mean, count = (
            self.mean(flags, given),
            np.broadcast_to(given, self.good.shape)[self.good].sum(),
        )
        if np.isnan(mean) or self.is_exact:
            return {name: mean, f"{name}_mcse": 0 * mean}
        rate = (mean * count + 0.5) / (count + 1)
        return {name: mean, f"{name}_mcse": float(np.sqrt(rate * (1 - rate) / count))}


def _a0_columns(design: Design) -> list[str]:
    return [f"a0[{label}]" for label in design.borrowing.labels or ()] or ["a0"]


def _measures(design: Design, sample: Sample, over: _Averages, analysis: int) -> dict[str, float]:
    final = at_stop(sample.records[:, analysis])[1]
    row = over.rate("success", final[:, Field.SUCCESS])
    if sample.exact_error is not None:
        row["success_mcse"] = float(sample.exact_error[analysis])
    row |= dict(zip(_a0_columns(design), map(over.mean, final[:, len(Field) :].T), strict=True))
    if design.quantity:
        miss = final[:, Field.ESTIMATE] - sample.truth
        row |= {"bias": over.mean(miss), "bias_mcse": over.error(miss)}
        row["rmse"] = over.mean(miss**2 + sample.truth_variance) ** 0.5
        row |= over.rate("coverage", sample.covered[:, analysis])
        row["width"] = over.mean(final[:, Field.UPPER] - final[:, Field.LOWER])
    return row


def _further_measures(
    design: Design, sample: Sample, over: _Averages, analysis: int
) -> dict[str, float]:
    stage, final = at_stop(sample.records[:, analysis])
    success, rule = final[:, Field.SUCCESS], design.analyst.rule
    row: dict[str, float] = {}
    if len(design.seen) > 1 or any(criterion is not None for criterion in rule.futility):
        row |= over.rate("futility", final[:, Field.FUTILITY])
        for field in (Field.SUCCESS, Field.FUTILITY):
            for index in range(len(design.seen)):
                row[f"{field.name.lower()}[{index + 1}]"] = over.mean(
                    final[:, field] * (stage == index)
                )
        row["expected_size"] = over.mean(design.sizes[stage])
        row["expected_size_mcse"] = over.error(design.sizes[stage]) + 0 * row["expected_size"]
    if rule.claim is not None and any(scenario.size > 1 for scenario in design.scenarios):
        row["benefit"] = over.mean(sample.benefit)
        row |= over.rate("power_given_benefit", success, sample.benefit)
        row |= over.rate("true_given_success", sample.benefit, success)
        row |= over.rate("false_success", success * (1 - sample.benefit))
    if design.labels:
        sizes = {"a0_times_n0": final[:, len(Field) :] @ design.historical_sizes}
        if design.unborrowed is not None and design.quantity:
            alone = sample.records[np.arange(len(stage)), design.unborrowed, stage, Field.SD]
            sizes["borrowed"] = design.informing[stage] * ((alone / final[:, Field.SD]) ** 2 - 1)
        # Outcomes rarer than this would seldom be seen among 10,000 simulated trials.
        plausible = over.good & (sample.weights > 1e-5 * over.is_exact)
        for name, values in sizes.items():
            row[f"{name}_mean"] = over.mean(values)
            row[f"{name}_max"] = values[plausible].max() if plausible.any() else np.nan
    return row


def _summary(design: Design, index: int, sample: Sample) -> dict[str, Any]:
    over, route = (
        _Averages(sample),
        np.nanmax(np.nan_to_num(sample.records[:, 0, :, Field.ROUTE]), axis=1),
    )
    row: dict[str, Any] = _measures(design, sample, over, 0)
    row |= {"trials": len(route), "failed": int((~over.good).sum())}
    row["reweighted"] = over.mean(route != Route.NUTS)
    values = design.scenarios[index].values
    row |= {f"true_{name}": value.item() for name, value in values.items() if value.size == 1}
    row |= _further_measures(design, sample, over, 0)
    row |= {f"by_{each.name.lower()}": over.mean(route == each) for each in Route}
    if over.is_exact:
        row["left_out"] = max(0.0, 1 - sample.weights[over.good].sum())
    return row


def _compared(design: Design, sample: Sample) -> list[dict[str, float]]:
    over, success = _Averages(sample), at_stop(sample.records)[1][..., Field.SUCCESS]
    rows = []
    for analysis in range(1 + len(design.labels)):
        row, change = (
            _measures(design, sample, over, analysis),
            success[:, 0] - success[:, analysis],
        )
        error = over.error(change)
        if sample.exact_error is not None and analysis:
            error = float(np.hypot(*sample.exact_error[[0, analysis]]))
        row |= {"difference": over.mean(change), "difference_mcse": error}
        rows.append(row | _further_measures(design, sample, over, analysis))
    return rows


def _trials(design: Design, index: int, sample: Sample) -> pd.DataFrame:
    stage, final = at_stop(sample.records[:, 0])
    count, route = len(final), final[:, Field.ROUTE]
    failed = np.where(np.isnan(route), np.nan, 0)
    columns: dict[str, Any] = {
        "scenario": pd.Series([design.scenarios[index].label] * count, dtype=object),
        "trial": np.arange(count),
        "success": pd.array(final[:, Field.SUCCESS], dtype="boolean"),
        "reweighted": pd.array((route != Route.NUTS) + failed, dtype="boolean"),
    }
    if design.quantity:
        columns["truth"] = sample.truth
        columns |= {f.name.lower(): final[:, f] for f in (Field.ESTIMATE, Field.LOWER, Field.UPPER)}
    columns |= dict(zip(_a0_columns(design), final[:, len(Field) :].T, strict=True))
    columns["error"] = pd.Series(sample.errors, index=range(count), dtype=object)
    if design.analyst.rule.claim is not None:
        columns["probability"] = final[:, Field.PROBABILITY]
    if len(design.seen) > 1 or any(each is not None for each in design.analyst.rule.futility):
        columns["futility"] = pd.array(final[:, Field.FUTILITY], dtype="boolean")
        columns["analysis"] = pd.array(stage + 1 + failed, dtype="Int64")
    names = [each.name.lower() for each in Route]
    columns["route"] = pd.Categorical.from_codes(np.nan_to_num(route, nan=-1).astype(int), names)
    if sample.counts is not None:
        columns["chance"] = sample.weights
        columns |= {f"outcome[{entry}]": values for entry, values in enumerate(sample.counts.T)}
    return pd.DataFrame(columns)


def _failures(label: Any, sample: Sample, row: pd.Series) -> list[str]:
    over = _Averages(sample)
    share = sample.weights[~over.good].sum()
    if over.good.all() or (over.is_exact and share < 1e-4):
        return []
    least = (1 - share) * row["success"] if over.good.any() else 0.0
    return [
        f"{row['failed']:.0f} of {row['trials']:.0f} trials failed in scenario {label!r}. The "
        f"table leaves them out; with them the success rate lies in [{least:.3f}, "
        f"{least + share:.3f}]. See .trials['error']. The commonest reason: "
        f"{pd.Series(sample.errors).mode()[0]}"
    ]


def tabulate(
    design: Design, samples: Sequence[Sample], description: Protocol | None = None
) -> OperatingCharacteristics:
    labels = [scenario.label for scenario in design.scenarios]
    index = pd.Index(labels, name="scenario", tupleize_cols=False)
    table = pd.DataFrame([_summary(design, *each) for each in enumerate(samples)], index=index)
    trials = pd.concat([_trials(design, *each) for each in enumerate(samples)], ignore_index=True)
    comparison = None
    if design.labels:
        analyses = pd.Index([OWN, *design.labels], name="analysis", tupleize_cols=False)
        rows = [row for sample in samples for row in _compared(design, sample)]
        comparison = pd.DataFrame(rows, index=pd.MultiIndex.from_product([index, analyses]))
    problems = [p for k, s in enumerate(samples) for p in _failures(labels[k], s, table.iloc[k])]
    problems += design.borrowing.normalizer.problems if design.borrowing.normalizer else ()
    return OperatingCharacteristics(
        table,
        trials,
        design.seed,
        comparison,
        tuple(problems),
        description or describe_design(design),
    )
