"""The tables made of a design's trials."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.analysis.checked import CrossCheck
from pymc_npp.analysis.display import Sections, Shown, save_page
from pymc_npp.common import warn_accuracy
from pymc_npp.design.assembly import Design
from pymc_npp.design.calibration import calibrated_columns
from pymc_npp.design.posterior.records import (
    DOUBTFUL_ERRORS,
    SETTLED,
    Field,
    Route,
    at_stop,
    margins,
)
from pymc_npp.design.protocol import Protocol, describe_design
from pymc_npp.design.samples import Averages, Sample
from pymc_npp.digits import shown_table

OWN = "model"  # the label of the model's own analysis in a comparison
_WIDTH_ERROR = 0.002  # the share by which intervals from few points may be off, on average
_LIKELY_TIE, _FEWEST_TIED = 0.002, 5  # the chance of an outcome, and its number of trials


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
        rate less that analysis's, and `difference_mcse` its paired error. `calibrated_success` is
        the rate at `calibrated_threshold`, which holds every null scenario to the type I error
        that the last threshold stands for, such as 0.025 for 0.975.
    problems : tuple of str
        The warnings raised.
    random_seed : int
    cross_check : CrossCheck or None
    """

    table: pd.DataFrame
    trials: pd.DataFrame
    random_seed: int
    comparison: pd.DataFrame | None
    problems: tuple[str, ...]
    description: Protocol
    cross_check: CrossCheck | None = None

    def save(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Write one HTML file. An existing file is replaced whole, or not at all."""
        save_page(self, path, title)

    def _sections(self) -> Sections:
        parts = [shown_table(self.table, "-", with_errors=True).T, f"Seed {self.random_seed}."]
        sections: list[tuple[str, list[Any]]] = [("Operating characteristics", parts)]
        if self.comparison is not None:
            columns = self.comparison.filter(
                regex="^(calibrated_)?(success|difference)(_mcse)?$"
            ).columns
            sections.append(
                (
                    "The same trials under other analyses",
                    [shown_table(self.comparison[columns], "-", with_errors=True)],
                )
            )
        return [*sections, *(self.cross_check._sections() if self.cross_check else ())]


def _a0_columns(design: Design) -> list[str]:
    if design.borrowing.is_plain:
        return []
    return [f"a0[{label}]" for label in design.borrowing.labels or ()] or ["a0"]


def _measures(design: Design, sample: Sample, over: Averages, analysis: int) -> dict[str, float]:
    final = at_stop(sample.records[:, analysis])[1]
    row = over.rate("success", final[:, Field.SUCCESS])
    if sample.exact_error is not None:
        row["success_mcse"] = float(sample.exact_error[analysis])
    row |= dict(zip(_a0_columns(design), map(over.mean, final[:, len(Field) :].T), strict=False))
    if design.quantity:
        miss = final[:, Field.ESTIMATE] - sample.truth
        row |= {"bias": over.mean(miss), "bias_mcse": over.error(miss)}
        row["rmse"] = over.mean(miss**2 + sample.truth_variance) ** 0.5
        row["rmse_mcse"] = over.error(miss**2) / (2 * row["rmse"] + 1e-300)
        row |= over.rate("coverage", sample.covered[:, analysis])
        widths = final[:, Field.UPPER] - final[:, Field.LOWER]
        row["width"] = over.mean(widths)
        row["width_mcse"] = float(np.hypot(over.error(widths), _WIDTH_ERROR * row["width"]))
    return row


def _further_measures(
    design: Design, sample: Sample, over: Averages, analysis: int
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
    if sample.records.shape[1] > 1 and not design.borrowing.is_plain:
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
        Averages(sample),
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
    over, success = Averages(sample), at_stop(sample.records)[1][..., Field.SUCCESS]
    rows = []
    for analysis in design.positions:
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
    columns |= dict(zip(_a0_columns(design), final[:, len(Field) :].T, strict=False))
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
    over = Averages(sample)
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


def _ties(description: Protocol, label: Any, sample: Sample) -> list[str]:
    """Name each bound that a likely outcome sits on, so that noise decides all its trials."""
    problems, stop = [], at_stop(sample.records[:, 0])[0]
    least = _LIKELY_TIE if sample.counts is not None else max(_LIKELY_TIE, _FEWEST_TIED / len(stop))
    for stage, bounds in enumerate(description.bounds):
        records, weights = sample.records[stop >= stage, 0, stage], sample.weights[stop >= stage]
        for bound in bounds:
            near = (margins(records, bound) < DOUBTFUL_ERRORS) & (records[:, Field.ERROR] < SETTLED)
            groups = np.unique(records[near, Field.PROBABILITY].round(9), return_inverse=True)[1]
            chances = np.bincount(groups, weights[near])
            if bound is not None and (chance := chances[chances >= least].sum()):
                problems.append(
                    f"In scenario {label!r}, outcomes with a chance of {chance:.3f} have a "
                    f"probability too close to the bound {bound} to call, so the rates may be off "
                    "by that much. Move the bound a little, to one side of them."
                )
    return problems


def tabulate(
    design: Design, samples: Sequence[Sample], description: Protocol | None = None
) -> OperatingCharacteristics:
    description = description or describe_design(design)
    labels = [scenario.label for scenario in design.scenarios]
    index = pd.Index(labels, name="scenario", tupleize_cols=False)
    table = pd.DataFrame([_summary(design, *each) for each in enumerate(samples)], index=index)
    trials = pd.concat([_trials(design, *each) for each in enumerate(samples)], ignore_index=True)
    comparison = None
    if samples[0].records.shape[1] > 1:
        analyses = pd.Index([OWN, *design.labels], name="analysis", tupleize_cols=False)
        rows = [row for sample in samples for row in _compared(design, sample)]
        comparison = pd.DataFrame(rows, index=pd.MultiIndex.from_product([index, analyses]))
        comparison = comparison.assign(**calibrated_columns(samples, design.positions, description))
    problems = [p for k, s in enumerate(samples) for p in _failures(labels[k], s, table.iloc[k])]
    ties = [
        p
        for label, sample in zip(labels, samples, strict=True)
        for p in _ties(description, label, sample)
    ]
    problems += ties[:1]
    for problem in problems:
        warn_accuracy(problem)
    # Those of the normalizer were given as it entered the model.
    problems += design.borrowing.normalizer.problems if design.borrowing.normalizer else ()
    return OperatingCharacteristics(
        table,
        trials,
        design.seed,
        comparison,
        tuple(problems),
        description,
    )
