"""The tables made of a design's trials."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.digits import shown_table
from pymc_npp.basics.files import write_atomically
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.design.assembly import Design
from pymc_npp.design.calibration import calibrated_columns
from pymc_npp.design.claims import claims_table
from pymc_npp.design.estimation import FAR_TAILS
from pymc_npp.design.findings import design_findings, failure_reasons
from pymc_npp.design.measures import a0_by_column, comparison_rows, summary_row, tallies_at
from pymc_npp.design.page import design_page
from pymc_npp.design.posterior.records import (
    Route,
    at_stop,
    has_no_mean,
    of_first_claim,
)
from pymc_npp.design.protocol import describe_design
from pymc_npp.design.samples import Sample, by_scenario
from pymc_npp.results.design import OWN, CharacteristicsRecord, Protocol
from pymc_npp.results.display import Sections, Shown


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
        if self.cross_check is not None:
            sections += self.cross_check._sections()
        return sections


def _scenario_table(design: Design, samples: Sequence[Sample]) -> pd.DataFrame:
    rows = [summary_row(design, index, sample) for index, sample in enumerate(samples)]
    table = by_scenario(design, rows)
    for name in design.quantity_names:
        truth, error = f"true_{name}", f"true_{name}_mcse"
        if error in table:
            # Where the quantity does not vary, it is known exactly.
            errors = table.pop(error)
            errors = errors.mask(errors.isna() & np.isfinite(table[truth]), 0.0)
            table.insert(list(table).index(truth) + 1, error, errors)
    return table


def _looks_table(design: Design, samples: Sequence[Sample]) -> pd.DataFrame:
    stages = np.arange(len(design.seen))
    rows = []
    for sample in samples:
        for stage in stages:
            tallies = tallies_at(sample, np.full(len(sample.weights), stage))
            table = pd.DataFrame(tallies)
            if sample.counts is None:
                rows.append(table.mean())
            else:
                rows.append(sample.weights @ table / sample.weights.sum())
    return by_scenario(design, rows, "analysis", stages + 1)


def _trials_table(design: Design, index: int, sample: Sample) -> pd.DataFrame:
    stage, final = at_stop(sample.records[:, 0])
    count = len(final)
    route = final["route"]
    has_failed = np.isnan(route)
    columns: dict[str, Any] = {
        "scenario": pd.Series([design.scenarios[index].label] * count, dtype=object),
        "trial": np.arange(count),
        "success": pd.array(final["success"], dtype="boolean"),
        "reweighted": pd.array(np.where(has_failed, np.nan, route != Route.NUTS), dtype="boolean"),
    }
    columns |= tallies_at(sample, stage)
    if len(design.quantity) == 1:
        columns["truth"] = sample.truth
        columns["estimate"] = np.where(has_no_mean(final), np.nan, final["estimate"])
        columns |= {name: final[name] for name in ("lower", "upper")}
    columns |= a0_by_column(design, final)
    columns["error"] = pd.Series(failure_reasons(sample, 0), index=range(count), dtype=object)
    rule = design.analyst.rule
    if rule.claim is not None:
        columns["probability"] = of_first_claim(final)["probability"]
    for position, (claim, _) in enumerate(rule.recorded):
        if position or rule.claim is None:
            columns[f"probability[{claim.text}]"] = final["criteria"]["probability"][:, position]
    if design.may_stop:
        columns["futility"] = pd.array(final["futility"], dtype="boolean")
        columns["analysis"] = pd.array(np.where(has_failed, np.nan, stage + 1), dtype="Int64")
    names = {float(each): each.name.lower() for each in Route}
    columns["route"] = pd.Categorical(pd.Series(route).map(names), list(names.values()))
    if sample.counts is not None:
        columns["chance"] = sample.weights
        columns |= {f"outcome[{entry}]": values for entry, values in enumerate(sample.counts.T)}
    return pd.DataFrame(columns)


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
    table = _scenario_table(design, samples)
    trials = [_trials_table(design, index, sample) for index, sample in enumerate(samples)]
    comparison = None
    if samples[0].records.shape[1] > 1:
        rows = [row for sample in samples for row in comparison_rows(design, sample)]
        comparison = by_scenario(design, rows, "analysis", [OWN, *design.labels])
        comparison = comparison.assign(**calibrated_columns(samples, design.positions, description))
    problems = list(map(str, design_findings(design, samples, description)))
    for problem in problems:
        warn_accuracy(problem)
    # The normalizer warned of its own problems when it entered the model.
    if design.borrowing.normalizer:
        problems += design.borrowing.normalizer.problems
    claims = claims_table(design, samples) if len(design.quantity) > 1 else None
    return OperatingCharacteristics(
        table=table,
        trials=pd.concat(trials, ignore_index=True),
        random_seed=design.seed,
        comparison=comparison,
        problems=tuple(problems),
        description=description,
        claims=claims,
        notes=(FAR_TAILS,) if _has_left_out_figures(table, comparison, claims) else (),
        looks=_looks_table(design, samples) if design.planned else None,
    )
