"""The trials of one scenario, and means over them."""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.posterior.records import at_stop, without_futility
from pymc_npp.design.runs.dispatch import Finished

_RARE = 1e-5  # a listed outcome with less chance would seldom be seen in 10,000 simulated trials


class Sample(NamedTuple):
    """The trials of one scenario: simulated and equally likely, or listed with their chances."""

    records: Array  # (trial, analysis, stage)
    weights: Array
    truth: Array  # the mean of the true quantity, given the trial
    truth_variance: Array
    benefit: Array  # the chance that the claim is true, given the trial
    covered: Array  # (trial, analysis)
    errors: dict[int, dict[int, str]]  # by trial and analysis
    exact_error: Array | None = None  # of each analysis's success rate; None if simulated
    counts: Array | None = None
    is_binding: bool = True  # whether a stop for futility counts toward the rate of success
    tallies: Array | None = None  # of a plan: (trial, stage, tally)
    truths: Array | None = None  # with several claims: (trial, element)
    holds: Array | None = None  # whether each of those is true
    has_fixed_claims: bool = False  # whether the scenario itself settles which claims are true

    def only(self, analysis: int) -> "Sample":
        error = None if self.exact_error is None else self.exact_error[[analysis]]
        records, covered = self.records[:, [analysis]], self.covered[:, [analysis]]
        errors = {k: {0: why[analysis]} for k, why in self.errors.items() if analysis in why}
        return self._replace(records=records, covered=covered, exact_error=error, errors=errors)

    @property
    def judged(self) -> Array:
        """The records that the rate of success goes by."""
        return self.records if self.is_binding else without_futility(self.records)


def simulated_sample(design: Design, finished: Finished) -> Sample:
    rows, claim = finished.values, design.analyst.rule.claim
    records, truth = rows["records"], rows["truth"]
    truths = holds = None
    if truth.ndim > 1 and claim is not None:
        truths, holds = truth, claim.truly_holds(truth.ravel()).reshape(truth.shape)
        truth = np.full(len(rows), np.nan)  # no one element is the quantity
        benefit = holds.any(axis=1).astype(float)
    elif claim is None:
        benefit = np.full(truth.shape, np.nan)
    else:
        benefit = claim.truly_holds(truth).astype(float)
    numbers = enumerate(finished.trials.tolist())
    errors = {row: finished.errors[trial] for row, trial in numbers if trial in finished.errors}
    weights = np.ones(len(rows)) / len(rows)
    tallies = rows["tallies"] if design.planned else None
    variance = np.where(np.isfinite(truth), 0.0, np.nan)  # a simulated trial's truth is known
    sample = Sample(records, weights, truth, variance, benefit, np.empty(0), errors)
    return covering(sample._replace(tallies=tallies, truths=truths, holds=holds))


def covering(sample: Sample) -> Sample:
    """Find whether each simulated trial's interval, as of its stop, holds the truth."""
    final, truth = at_stop(sample.records)[1], sample.truth[:, None]
    return sample._replace(covered=(final["lower"] <= truth) & (truth <= final["upper"]))


class Averages:
    """Means over the trials in which some analyses did not fail, with their Monte Carlo errors."""

    def __init__(self, sample: Sample, *analyses: int) -> None:
        _, final = at_stop(sample.judged[:, list(analyses)])
        self.good = ~np.isnan(final["success"]).any(axis=1)
        self.is_exact = sample.exact_error is not None
        if self.is_exact:
            self._weights = sample.weights[self.good]
            self.plausible = self.good & (sample.weights > _RARE)
        else:
            self._weights = np.ones(self.good.sum())  # so that a rate is an exact ratio
            self.plausible = self.good & (sample.weights > 0)

    def without(self, flags: Array) -> "Averages":
        rest = copy.copy(self)
        rest.good = self.good & ~flags
        rest._weights = self._weights[~flags[self.good]]
        return rest

    def mean(self, values: Array, given: Array | float = 1.0) -> float:
        """`given` is the chance, in each trial, of an event that the mean is conditional on."""
        weights = self._weights * np.broadcast_to(given, self.good.shape)[self.good]
        if not weights.sum() > 0:
            return np.nan
        values = values[self.good].astype(float)
        if np.ptp(values) == 0:  # so that a constant is not rounded
            return float(values[0])
        return float((weights * values).sum() / weights.sum())

    def error(self, values: Array) -> float:
        if self.is_exact:
            return 0.0
        count = self.good.sum()
        if count < 2:
            return np.nan
        return float(np.std(values[self.good], ddof=1) / np.sqrt(count))

    def average(self, name: str, values: Array) -> dict[str, float]:
        return {name: self.mean(values), f"{name}_mcse": self.error(values)}

    def rate(
        self, name: str, flags: Array, given: Array | float = 1.0, is_certain: bool = False
    ) -> dict[str, float]:
        """With `is_certain`, the design itself makes the rate 0 or 1, so it has no error."""
        mean = self.mean(flags, given)
        if np.isnan(mean):
            error = np.nan
        elif self.is_exact or is_certain:
            error = 0.0
        else:
            error = rate_error(mean, np.broadcast_to(given, self.good.shape)[self.good].sum())
        return {name: mean, f"{name}_mcse": error}


def by_scenario(design: Design, rows: Any, name: str = "", labels: Any = None) -> pd.DataFrame:
    """A row for each scenario or, within it, for each of some labels."""
    index = pd.Index([s.label for s in design.scenarios], name="scenario", tupleize_cols=False)
    if labels is not None:
        inner = pd.Index(labels, name=name, tupleize_cols=False)
        index = pd.MultiIndex.from_product([index, inner])
    return pd.DataFrame(rows, index)


def rate_error(rate: float, count: float) -> float:
    """The binomial standard error, with half a trial added each way so that it is never 0."""
    shrunk = (rate * count + 0.5) / (count + 1)
    return float(np.sqrt(shrunk * (1 - shrunk) / count))
