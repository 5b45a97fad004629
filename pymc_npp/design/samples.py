"""The trials of one scenario, and means over them."""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.posterior.records import at_stop, without_futility
from pymc_npp.design.runs.dispatch import Finished

_RARE = 1e-5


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
        return self.records if self.is_binding else without_futility(self.records)


def simulated_sample(design: Design, finished: Finished) -> Sample:
    rows, claim = finished.values, design.analyst.rule.claim
    records, truth = rows["records"], rows["truth"]
    truths = holds = None
    if truth.ndim > 1 and claim is not None:
        truths, holds = truth, claim.truly_holds(truth.ravel()).reshape(truth.shape)
        truth, benefit = truth[:, 0] * np.nan, holds.any(axis=1).astype(float)
    else:
        benefit = truth * np.nan if claim is None else claim.holds(truth).astype(float)
    why = finished.errors
    errors = {k: why[n] for k, n in enumerate(finished.trials.tolist()) if n in why}
    weights = np.ones(len(rows)) / len(rows)
    tallies = rows["tallies"] if design.planned else None
    sample = Sample(records, weights, truth, 0 * truth, benefit, np.empty(0), errors)
    return covering(sample._replace(tallies=tallies, truths=truths, holds=holds))


def covering(sample: Sample) -> Sample:
    """Find whether each simulated trial's interval, as of its stop, holds the truth."""
    final, truth = at_stop(sample.records)[1], sample.truth[:, None]
    return sample._replace(covered=(final["lower"] <= truth) & (truth <= final["upper"]))


class Averages:
    """Means over the trials in which some analyses did not fail, with their Monte Carlo errors."""

    def __init__(self, sample: Sample, *analyses: int) -> None:
        self.good = ~np.isnan(at_stop(sample.judged[:, list(analyses)])[1]["success"]).any(axis=1)
        self.is_exact, self._weights = sample.exact_error is not None, sample.weights[self.good]
        if not self.is_exact:
            self._weights = np.ones(self.good.sum())  # so that a rate is an exact ratio
        # Listed outcomes that are rarer than this would seldom be seen in 10,000 simulated trials.
        self.plausible = self.good & (sample.weights > _RARE * self.is_exact)

    def without(self, flags: Array) -> "Averages":
        rest = copy.copy(self)
        rest.good, rest._weights = self.good & ~flags, self._weights[~flags[self.good]]
        return rest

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

    def average(self, name: str, values: Array) -> dict[str, float]:
        return {name: self.mean(values), f"{name}_mcse": self.error(values)}

    def rate(
        self, name: str, flags: Array, given: Array | float = 1.0, is_certain: bool = False
    ) -> dict[str, float]:
        """With `is_certain`, the design itself makes it 0 or 1, so it has no error."""
        mean = self.mean(flags, given)
        count = np.broadcast_to(given, self.good.shape)[self.good].sum()
        if np.isnan(mean) or self.is_exact or is_certain:
            return {name: mean, f"{name}_mcse": 0 * mean}
        return {name: mean, f"{name}_mcse": rate_error(mean, count)}


def by_scenario(design: Design, rows: Any, name: str = "", labels: Any = None) -> pd.DataFrame:
    """A row for each scenario or, within it, for each of some labels."""
    index = pd.Index([s.label for s in design.scenarios], name="scenario", tupleize_cols=False)
    if labels is not None:
        inner = pd.Index(labels, name=name, tupleize_cols=False)
        index = pd.MultiIndex.from_product([index, inner])
    return pd.DataFrame(rows, index)


def rate_error(rate: float, count: float) -> float:
    """It is binomial, with half a trial added each way so that it is never 0."""
    shrunk = (rate * count + 0.5) / (count + 1)
    return float(np.sqrt(shrunk * (1 - shrunk) / count))
