"""What a design warns of: trials that failed, ties, and trials that fell short of events."""

from collections.abc import Iterator, Sequence
from statistics import mode

import numpy as np

from pymc_npp.basics.findings import Finding
from pymc_npp.design.assembly import Design
from pymc_npp.design.measures import tallies_at
from pymc_npp.design.plan.rules import Rule
from pymc_npp.design.posterior.records import (
    DOUBTFUL_ERRORS,
    SETTLED,
    at_stop,
    margins,
    of_first_claim,
)
from pymc_npp.design.samples import Averages, Sample
from pymc_npp.results.design import Protocol

_NEGLIGIBLE_FAILURE = 1e-4  # the chance of all the listed outcomes whose analysis failed
_LIKELY_TIE = 0.002  # the chance of an outcome
_FEWEST_TIED = 5  # the simulated trials that must share it


def design_findings(
    design: Design, samples: Sequence[Sample], description: Protocol
) -> Iterator[Finding]:
    suffixes = ["", *(f", analysis {label!r}" for label in design.labels)]
    # The samples of a search keep only the analysis that was chosen.
    analyses = design.positions[: samples[0].records.shape[1]]
    for analysis, suffix in zip(analyses, suffixes, strict=False):
        is_own = analysis == 0
        ties: list[Finding] = []
        for scenario, sample in zip(design.scenarios, samples, strict=True):
            place = f"scenario {scenario.label!r}{suffix}"
            if is_own or failure_reasons(sample, analysis) != failure_reasons(sample, 0):
                yield from _failures(sample, analysis, place)
            if is_own:
                yield from _shortfall(sample, place)
            ties += _ties(design.analyst.rule, description, sample, analysis, place)
        # A tie shows in many scenarios at once, so only the likeliest is named.
        if ties:
            yield sorted(ties, key=lambda tie: tie.figures["chance"])[-1]


def failure_reasons(sample: Sample, analysis: int) -> dict[int, str]:
    """By the number of each trial in which this analysis failed."""
    good = Averages(sample, analysis).good
    return {
        trial: reasons[analysis]
        for trial, reasons in sample.errors.items()
        if analysis in reasons and not good[trial]
    }


def _failures(sample: Sample, analysis: int, place: str) -> Iterator[Finding]:
    over = Averages(sample, analysis)
    share = sample.weights[~over.good].sum()
    if over.good.all() or (over.is_exact and share < _NEGLIGIBLE_FAILURE):
        return
    _, final = at_stop(sample.judged[:, analysis])
    if_none_succeeded = sample.weights @ (final["success"] == 1)
    figures = {
        "failed": (~over.good).sum(),
        "trials": len(over.good),
        "reason": mode(failure_reasons(sample, analysis).values() or ["unknown"]),
        "low": if_none_succeeded,
        "high": if_none_succeeded + share,
    }
    yield Finding("failed trials", figures, place=place)


def _shortfall(sample: Sample, place: str) -> Iterator[Finding]:
    stage, _ = at_stop(sample.records[:, 0])
    is_short = tallies_at(sample, stage).get("short_of_events")
    if is_short is not None and np.nansum(is_short):
        figures = {"count": np.nansum(is_short), "trials": len(is_short)}
        yield Finding("short of events", figures, place=place)


def _ties(
    rule: Rule, description: Protocol, sample: Sample, analysis: int, place: str
) -> Iterator[Finding]:
    """Name each bound that a likely outcome sits on, so that noise decides all its trials."""
    stopped_at, _ = at_stop(sample.judged[:, analysis])
    least = _LIKELY_TIE
    if sample.counts is None:
        least = max(least, _FEWEST_TIED / len(stopped_at))
    for stage, (win, loss) in enumerate(description.bounds):
        goes_on = stopped_at >= stage
        records, weights = sample.records[goes_on, analysis, stage], sample.weights[goes_on]
        tested = [(records, win), (of_first_claim(records), loss)]
        for position, (_, thresholds) in enumerate(rule.recorded):
            if position or rule.claim is None:
                tested.append((records["criteria"][:, position], thresholds[stage]))
        may_turn = margins(records, win, loss) < DOUBTFUL_ERRORS
        for own, bound in tested:
            if not bound:
                continue
            near = margins(own[["probability", "error"]], bound) < DOUBTFUL_ERRORS
            near &= may_turn & (own["error"] < SETTLED)
            # Trials with the same probability had the same outcome.
            _, outcomes = np.unique(own["probability"][near].round(9), return_inverse=True)
            chances = np.bincount(outcomes, weights[near])
            chance = chances[chances >= least].sum()
            if chance:
                yield Finding("tie", {"chance": chance, "bound": bound}, place=place)
