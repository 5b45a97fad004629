"""The tables made of a design's trials."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.digits import shown_table
from pymc_npp.basics.files import write_atomically
from pymc_npp.basics.findings import Finding
from pymc_npp.basics.types import Array
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.design.assembly import Design
from pymc_npp.design.calibration import calibrated_columns
from pymc_npp.design.claims import claims_table, familywise_error
from pymc_npp.design.data.planned import TALLIES
from pymc_npp.design.estimation import FAR_TAILS, estimation, true_quantities
from pymc_npp.design.page import design_page
from pymc_npp.design.posterior.records import (
    DOUBTFUL_ERRORS,
    SETTLED,
    Route,
    at_stop,
    has_no_mean,
    margins,
)
from pymc_npp.design.protocol import describe_design
from pymc_npp.design.samples import Averages, Sample, by_scenario
from pymc_npp.results.design import CharacteristicsRecord, Protocol
from pymc_npp.results.display import Sections, Shown

OWN = "model"  # the label of the model's own analysis in a comparison
_LIKELY_TIE, _FEWEST_TIED = 0.002, 5  # the chance of an outcome, and its number of trials


@dataclass(frozen=True, eq=False, repr=False)
class OperatingCharacteristics(CharacteristicsRecord, Shown):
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
    claims : DataFrame or None
        For a vector as the quantity, a row for each scenario and element.
    looks : DataFrame or None
        For a planned model: the mean size, events and date of each analysis, were there no stop.
    problems : tuple of str
        The warnings raised.
    notes : tuple of str
        Why any figure is left out.
    random_seed : int
    cross_check : CrossCheck or None
    """

    def save(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Write one HTML file. An existing file is replaced whole, or not at all."""
        write_atomically(path, design_page(self, title))

    def _sections(self) -> Sections:
        texts = partial(shown_table, missing="-", with_errors=True)
        parts = [texts(self.table).T, *self.notes, f"Seed {self.random_seed}."]
        sections: Sections = [("Operating characteristics", parts)]
        if self.claims is not None:
            sections.append(("Each claim", [texts(self.claims)]))
        if self.comparison is not None:
            rates = self.comparison.filter(regex="^(calibrated_)?(success|difference)(_mcse)?$")
            sections.append(("The same trials under other analyses", [texts(rates)]))
        return [*sections, *(self.cross_check._sections() if self.cross_check else ())]


def _a0_columns(design: Design) -> list[str]:
    return [] if design.borrowing.is_plain else design.borrowing.discount.columns


def _measures(design: Design, sample: Sample, over: Averages, analysis: int) -> dict[str, float]:
    final = at_stop(sample.records[:, analysis])[1]
    row = over.rate("success", at_stop(sample.judged[:, analysis])[1]["success"])
    if sample.exact_error is not None:
        row["success_mcse"] = float(sample.exact_error[analysis])
    row |= dict(zip(_a0_columns(design), map(over.mean, final["a0"].T), strict=False))
    if sample.holds is not None:
        row |= familywise_error(sample, over, analysis)
    elif design.quantity:
        figures = estimation(final, sample.truth, sample.truth_variance, over)
        row |= {name: figures[name] for name in ("bias", "bias_mcse", "rmse", "rmse_mcse")}
        row |= over.rate("coverage", sample.covered[:, analysis])
        row |= {name: figures[name] for name in ("width", "width_mcse")}
    return row


def _tallies(sample: Sample, stage: Array) -> dict[str, Array]:
    """Those that the plan keeps, at one stage of each trial."""
    if sample.tallies is None:
        return {}
    found = zip(TALLIES, sample.tallies[np.arange(len(stage)), stage].T, strict=True)
    return {name: values for name, values in found if not np.isnan(values).all()}


def _looks(design: Design, samples: Sequence[Sample]) -> pd.DataFrame:
    stages = np.arange(len(design.seen))
    tallies = (_tallies(s, np.full(len(s.weights), stage)) for s in samples for stage in stages)
    return by_scenario(design, [pd.DataFrame(t).mean() for t in tallies], "analysis", stages + 1)


def _further_measures(
    design: Design, sample: Sample, over: Averages, analysis: int
) -> dict[str, float]:
    stage, final = at_stop(sample.records[:, analysis])
    success, rule = final["success"], design.analyst.rule
    row: dict[str, float] = {}
    if len(design.seen) > 1 or rule.has_futility:
        # No probability is below a bound of 0.
        row |= over.rate("futility", final["futility"], is_certain=not any(rule.futility))
        stops = {"success": at_stop(sample.judged[:, analysis]), "futility": (stage, final)}
        for name, (at, ends) in stops.items():
            for index in range(len(design.seen)):
                row[f"{name}[{index + 1}]"] = over.mean(ends[name] * (at == index))
        row["expected_size"] = over.mean(design.sizes[stage])
        row["expected_size_mcse"] = over.error(design.sizes[stage]) + 0 * row["expected_size"]
    for name, values in _tallies(sample, stage).items():
        if name == "short_of_events":
            assert design.planned is not None
            row |= over.rate(name, values, is_certain=design.planned.always_reaches_its_events)
        else:
            row |= over.average(f"expected_{name}", values)
    if rule.claim is not None and any(scenario.size > 1 for scenario in design.scenarios):
        row["benefit"] = over.mean(sample.benefit)
        row |= over.rate("power_given_benefit", success, sample.benefit)
        is_settled = sample.has_fixed_claims and row["benefit"] in (0, 1)
        row |= over.rate("true_given_success", sample.benefit, success, is_certain=is_settled)
        is_true = is_settled and row["benefit"] == 1
        row |= over.rate("false_success", success * (1 - sample.benefit), is_certain=is_true)
    if sample.records.shape[1] > 1 and not design.borrowing.is_plain:
        sizes = {"a0_times_n0": final["a0"] @ design.borrowing.historical_patients()}
        if design.unborrowed is not None and design.quantity:
            alone = sample.records["sd"][np.arange(len(stage)), design.unborrowed, stage]
            # It is a ratio of variances, which a posterior with no mean does not have.
            has_no_variance = np.isinf(alone) | has_no_mean(final)
            ratios = np.where(has_no_variance, np.nan, alone) / final["sd"]
            if has_no_variance[over.plausible].any():
                ratios[:] = np.nan
            sizes["borrowed"] = design.informing[stage] * (ratios**2 - 1)
        for name, values in sizes.items():
            known = ~np.isnan(values)
            row[f"{name}_mean"] = over.mean(np.where(known, values, 0), known)
            row[f"{name}_max"] = pd.Series(values[over.plausible]).max()
    return row


def _summary(design: Design, index: int, sample: Sample) -> dict[str, Any]:
    over, route = Averages(sample, 0), np.nan_to_num(sample.records["route"][:, 0]).max(axis=1)
    row: dict[str, Any] = _measures(design, sample, over, 0)
    row |= {"trials": len(route), "failed": int((~over.good).sum())}
    row["reweighted"] = over.mean(route != Route.NUTS)
    values = design.scenarios[index].values
    row |= {f"true_{name}": value.item() for name, value in values.items() if value.size == 1}
    row |= true_quantities(design, index, sample)
    row |= _further_measures(design, sample, over, 0)
    row |= {f"by_{each.name.lower()}": over.mean(route == each) for each in Route}
    if over.is_exact:
        row["left_out"] = max(0.0, 1 - sample.weights[over.good].sum())
    return row


def _compared(design: Design, sample: Sample) -> list[dict[str, float]]:
    success, rows = at_stop(sample.records)[1]["success"], []
    for analysis in design.positions:
        over, paired = Averages(sample, analysis), Averages(sample, 0, analysis)
        row = _measures(design, sample, over, analysis)
        change = success[:, 0] - success[:, analysis]
        error = paired.error(change)
        if sample.exact_error is not None and analysis:
            error = float(np.hypot(*sample.exact_error[[0, analysis]]))
        row |= {"difference": paired.mean(change), "difference_mcse": error}
        row |= _further_measures(design, sample, over, analysis)
        rows.append(row | {"failed": int((~over.good).sum())})
    return rows


def _trials(design: Design, index: int, sample: Sample) -> pd.DataFrame:
    stage, final = at_stop(sample.records[:, 0])
    count, route = len(final), final["route"]
    failed = np.where(np.isnan(route), np.nan, 0)
    columns: dict[str, Any] = {
        "scenario": pd.Series([design.scenarios[index].label] * count, dtype=object),
        "trial": np.arange(count),
        "success": pd.array(final["success"], dtype="boolean"),
        "reweighted": pd.array((route != Route.NUTS) + failed, dtype="boolean"),
    }
    columns |= _tallies(sample, stage)
    if len(design.quantity) == 1:
        columns["truth"] = sample.truth
        columns["estimate"] = np.where(has_no_mean(final), np.nan, final["estimate"])
        columns |= {name: final[name] for name in ("lower", "upper")}
    columns |= dict(zip(_a0_columns(design), final["a0"].T, strict=False))
    columns["error"] = pd.Series(_reasons(sample, 0), index=range(count), dtype=object)
    if design.analyst.rule.claim is not None:
        columns["probability"] = final["probability"]
    if len(design.seen) > 1 or design.analyst.rule.has_futility:
        columns["futility"] = pd.array(final["futility"], dtype="boolean")
        columns["analysis"] = pd.array(stage + 1 + failed, dtype="Int64")
    names = [each.name.lower() for each in Route]
    columns["route"] = pd.Categorical.from_codes(np.nan_to_num(route, nan=-1).astype(int), names)
    if sample.counts is not None:
        columns["chance"] = sample.weights
        columns |= {f"outcome[{entry}]": values for entry, values in enumerate(sample.counts.T)}
    return pd.DataFrame(columns)


def _reasons(sample: Sample, analysis: int) -> dict[int, str]:
    good = Averages(sample, analysis).good
    return {k: why[analysis] for k, why in sample.errors.items() if analysis in why and not good[k]}


def _failures(sample: Sample, analysis: int, place: str) -> list[Finding]:
    over = Averages(sample, analysis)
    share = sample.weights[~over.good].sum()
    if over.good.all() or (over.is_exact and share < 1e-4):
        return []
    low = sample.weights @ (at_stop(sample.judged[:, analysis])[1]["success"] == 1)
    reason = mode(_reasons(sample, analysis).values() or ["unknown"])
    figures = {"failed": (~over.good).sum(), "trials": len(over.good), "reason": reason}
    return [Finding("failed trials", figures | {"low": low, "high": low + share}, place=place)]


def _ties(description: Protocol, sample: Sample, analysis: int, place: str) -> list[Finding]:
    """Name each bound that a likely outcome sits on, so that noise decides all its trials."""
    found, stop = [], at_stop(sample.judged[:, analysis])[0]
    least = _LIKELY_TIE if sample.counts is not None else max(_LIKELY_TIE, _FEWEST_TIED / len(stop))
    for stage, bounds in enumerate(description.bounds):
        records = sample.records[stop >= stage, analysis, stage]
        weights = sample.weights[stop >= stage]
        for bound in bounds:
            near = (margins(records, bound) < DOUBTFUL_ERRORS) & (records["error"] < SETTLED)
            groups = np.unique(records["probability"][near].round(9), return_inverse=True)[1]
            chances = np.bincount(groups, weights[near])
            if bound is not None and (chance := chances[chances >= least].sum()):
                found.append(Finding("tie", {"chance": chance, "bound": bound}, place=place))
    return found


def _findings(
    design: Design, samples: Sequence[Sample], description: Protocol
) -> Iterator[Finding]:
    """A tie shows in many scenarios at once, so each analysis names only its likeliest."""
    names = ["", *(f", analysis {label!r}" for label in design.labels)]
    for analysis, name in zip(design.positions[: samples[0].records.shape[1]], names, strict=False):
        ties = []
        for scenario, sample in zip(design.scenarios, samples, strict=True):
            place = f"scenario {scenario.label!r}{name}"
            if not analysis or _reasons(sample, analysis) != _reasons(sample, 0):
                yield from _failures(sample, analysis, place)
            short = _tallies(sample, at_stop(sample.records[:, 0])[0]).get("short_of_events", [0])
            if not analysis and (count := np.nansum(short)):
                figures = {"count": count, "trials": len(short)}
                yield Finding("short of events", figures, place=place)
            ties += _ties(description, sample, analysis, place)
        yield from sorted(ties, key=lambda each: each.figures["chance"])[-1:]


def _has_left_out_figures(*tables: pd.DataFrame | None) -> bool:
    """A row with no coverage is one whose trials all failed."""
    for table in tables:
        if table is not None and "coverage" in table:
            figures = table[table["coverage"].notna()].filter(["bias", "rmse", "width"])
            if figures.isna().any(axis=None):
                return True
    return False


def tabulate(
    design: Design, samples: Sequence[Sample], description: Protocol | None = None
) -> OperatingCharacteristics:
    description = description or describe_design(design)
    samples = [
        sample._replace(has_fixed_claims=scenario.size == 1 or scenario.claim_holds is not None)
        for sample, scenario in zip(samples, design.scenarios, strict=True)
    ]
    table = by_scenario(design, [_summary(design, *each) for each in enumerate(samples)])
    for column in (f"true_{name}" for name in design.quantity_names):
        if f"{column}_mcse" in table:
            # Where the quantity does not vary, it is known exactly.
            errors = table.pop(f"{column}_mcse").fillna(0 * table[column])
            table.insert(list(table).index(column) + 1, f"{column}_mcse", errors)
    trials = pd.concat([_trials(design, *each) for each in enumerate(samples)], ignore_index=True)
    comparison = None
    if samples[0].records.shape[1] > 1:
        rows = [row for sample in samples for row in _compared(design, sample)]
        comparison = by_scenario(design, rows, "analysis", [OWN, *design.labels])
        comparison = comparison.assign(**calibrated_columns(samples, design.positions, description))
    problems = list(map(str, _findings(design, samples, description)))
    for problem in problems:
        warn_accuracy(problem)
    # Those of the normalizer were given as it entered the model.
    problems += design.borrowing.normalizer.problems if design.borrowing.normalizer else ()
    claims = claims_table(design, samples) if len(design.quantity) > 1 else None
    return OperatingCharacteristics(
        table,
        trials,
        design.seed,
        comparison,
        tuple(problems),
        description,
        claims=claims,
        notes=(FAR_TAILS,) if _has_left_out_figures(table, comparison, claims) else (),
        looks=_looks(design, samples) if design.planned else None,
    )
