"""One summary of a borrowing analysis."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.analysis import wording
from pymc_npp.analysis.a0_summary import A0Summary
from pymc_npp.analysis.checked import AnalysisCheck, concluded
from pymc_npp.analysis.claims import ClaimLike, CriteriaLike
from pymc_npp.analysis.conflict import check_conflict
from pymc_npp.analysis.contents import tables_of
from pymc_npp.analysis.curve import Sensitivity
from pymc_npp.analysis.description import describe_model
from pymc_npp.analysis.evidence import evidence_table
from pymc_npp.analysis.likelihood_ratio import UNIDENTIFIED
from pymc_npp.analysis.limits import read_max_draws, read_precision
from pymc_npp.analysis.notes import SideDraws, written_notes
from pymc_npp.analysis.other_priors import EvidenceCurve
from pymc_npp.analysis.over_a0 import trace_sensitivity
from pymc_npp.analysis.page import analysis_page
from pymc_npp.analysis.point_estimate import point_estimate
from pymc_npp.analysis.posterior import summarize_posteriors, summarize_prior
from pymc_npp.analysis.predictions import predict_current_data
from pymc_npp.analysis.quantity import QuantityLike
from pymc_npp.analysis.question import read_question
from pymc_npp.analysis.sample_size import (
    informing_patients,
    needs_history,
    read_historical_sizes,
    size_by_discount,
    size_by_variance,
)
from pymc_npp.analysis.study import studying
from pymc_npp.basics.arguments import number_between
from pymc_npp.basics.digits import percent
from pymc_npp.basics.files import write_atomically
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Model, Roles, Seed
from pymc_npp.basics.versions import package_versions
from pymc_npp.model.writing.matching import checked_borrowing
from pymc_npp.normalizer.reweight.finite import InfiniteIntegralError
from pymc_npp.results.analysis import ReportRecord
from pymc_npp.results.display import Sections, Shown


@dataclass(frozen=True, eq=False, repr=False)
class Report(ReportRecord, Shown):
    """The result of `report`. A row or table that is undefined for the model is absent or None.

    Attributes
    ----------
    estimates : DataFrame
        The quantity under "prior only", "no borrowing", "borrowing" and "pooling". The columns are
        those of `Sensitivity.table`, with NaN for a figure that the draws cannot support.
    a0 : DataFrame
        The prior mean and the posterior of each source's a0. For a robust mixture, also the
        `posterior_weight` of its informative part, and the `posterior_vague_weight`.
    borrowed_size, borrowed_size_mcse : Series
        Patients borrowed, by `variance_ratio` and by `a0_times_n0`, and their Monte Carlo errors.
    conflict : DataFrame
        For each source, a test that it shares its parameters with the current study.
    evidence : DataFrame
        Log marginal likelihoods, with their errors.
    normalizer_effect : Series
        How far two standard errors in log C could move each posterior figure.
    other_priors : DataFrame
        The quantity, and the mean of a0, under three beta priors for a0.
    favoured_a0 : float or None
        The a0, common to all sources, under which the current data are most likely, if any is.
    predictions : DataFrame
        Summaries of the current data, beside their posterior predictions.
    sensitivity : Sensitivity
    conclusion : str
        The result in plain words. It gives a ratio by its median, as it does any quantity whose
        mean the draws cannot support.
    diagnostics : dict
        Of the posterior draws.
    problems : tuple of str
        The warnings raised.
    seeds, versions : dict
    parameters : DataFrame
        The posterior of each parameter that has at most 30 elements.
    tables : dict
        Every table of the page, by name. For a formula they include "arms" and "coefficients".
    pictures : dict
        Those that a formula adds, by the name that `plots.picture` takes.
    notes : dict
        The sections of `annotate`, by title.
    cross_check : CrossCheck or None
    """

    sensitivity: Sensitivity

    def save(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Write one HTML file. An existing file is replaced whole, or not at all."""
        write_atomically(path, analysis_page(self, title))

    @property
    def conclusion(self) -> str:
        return wording.conclusion(self)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return tables_of(self)

    @property
    def estimates_note(self) -> str:
        """Why some figures of `estimates` are left out, if any are."""
        return wording.unsupported_note(self.estimates)

    @property
    def other_priors_note(self) -> str:
        """The same for `other_priors`, apart from any prior whose posterior was not found."""
        return wording.other_priors_note(self)

    @property
    def error_note(self) -> str:
        return wording.error_note(self)

    def _sections(self) -> Sections:
        asked = self.sensitivity
        title = f"{asked.quantity}, with {percent(asked.interval)} intervals"
        title += "".join(f" and P({each.claim})" for each in asked.criteria)
        estimates = wording.with_words(asked, self.estimates.drop(columns="ess"))
        distinct_priors = dict.fromkeys(self.description.sources["a0"])
        sections: Sections = [
            (self.title or "Conclusion", [self.conclusion]),
            (title, [estimates, self.estimates_note]),
            ("Discount a0", [self.a0, "; ".join(distinct_priors)]),
            ("Patients borrowed", list(self.size_notes)),
        ]
        for name, parts in self.notes.items():
            without_figures = [part for part in parts if isinstance(part, str | pd.DataFrame)]
            if without_figures:
                sections.append((name, without_figures))
        if asked.claim:
            sections.append(("Sensitivity to a0", [asked.conclusion]))
        tables = [] if self.conflict is None else [self.conflict]
        sections.append(("Prior-data conflict", [*tables, self.conflict_note]))
        evidence = self.evidence if len(self.evidence) else "Undefined under an improper prior."
        title = "Log marginal likelihood of the current data"
        sections.append((title, [evidence, self.favoured_note]))
        if self.normalizer_effect is not None:
            sections.append(("Error in C(a0)", [self.error_note]))
        if self.cross_check is not None:
            sections += self.cross_check._sections()
        if self.problems:
            sections.append(("Warnings", list(self.problems)))
        seeds = ", ".join(f"{name} {seed}" for name, seed in self.seeds.items())
        versions = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        return [*sections, ("Reproducibility", [f"Seeds: {seeds}.", f"Versions: {versions}."])]


@public_call
def report(
    model: Model,
    quantity: QuantityLike,
    *,
    claim: ClaimLike | CriteriaLike | None = None,
    threshold: float = 0.95,
    interval: float = 0.95,
    n: float | None = None,
    n0: float | Mapping[Hashable, float] | None = None,
    title: str | None = None,
    cross_check: bool = False,
    precision: float | None = None,
    name: str | None = None,
    potentials: Roles | None = None,
    max_draws: int = DEFAULT_MAX_DRAWS,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Report:
    """Say how much was borrowed, and whether the conclusion hangs on it.

    Parameters
    ----------
    model, quantity, claim, threshold, interval, precision
        As for `sensitivity`.
    n : float, optional
        The current patients who inform the quantity. By default they are counted, if the model
        leaves no doubt.
    n0 : float or dict, optional
        The same for the history, or for each source.
    title : str, optional
        For the page that ``.save(path)`` writes.
    cross_check : bool
        Also check log C and the estimates by plain PyMC, as `cross_check` does.
    name, potentials, max_draws, random_seed, progressbar
        As for `sample_prior`.

    Returns
    -------
    Report

    Examples
    --------
    >>> <borrowing>
    >>> npp.report(borrowing, "p", claim="< 0.15", random_seed=1).conclusion[:25]
    'The criterion is not met:'
    """
    precision = read_precision(precision)
    max_draws = read_max_draws(max_draws)
    borrowing = checked_borrowing(model, name, potentials)
    question = read_question(model, borrowing, quantity, claim, threshold, interval)
    historical_sizes = read_historical_sizes(borrowing, n0)
    n = None if n is None else number_between("n", n, 0, np.inf)
    sources = pd.Index(borrowing.labels or ["history"], tupleize_cols=False)
    wanted = question.quantity.graphs
    with studying(borrowing, "Report", max_draws, random_seed, progressbar, wanted) as study:
        by_a0 = EvidenceCurve(study)

        def compute() -> tuple[Any, pd.DataFrame]:
            curve = trace_sensitivity(study, question, None, None)
            try:
                others = by_a0.under_other_priors(question)
            except InfiniteIntegralError:
                others = None
            found = summarize_posteriors(study, question)
            return (curve, others, found), pd.concat([curve.table, others, found.estimates])

        curve, other_priors, posteriors = study.to_precision(precision, compute)
        if point_estimate(question.is_ratio, posteriors.estimates) == "median":
            curve = replace(curve, point_estimate="median")
        estimates = pd.concat([summarize_prior(study, question, precision), posteriors.estimates])
        conflict, conflict_note = check_conflict(study)
        evidence = evidence_table(study)
        a0_summary = A0Summary(study)
        a0 = a0_summary.table(interval).set_axis(sources)
        favoured, favoured_note = None, ""
        if other_priors is not None and borrowing.has_current_data:
            favoured = by_a0.favoured()
            favoured_note = wording.favoured_note(favoured, len(sources))
        predictions = predict_current_data(study, interval)
        space = study.full_prior.space
        if needs_history(borrowing, space, question.quantity, *study.typical):
            estimates = estimates.drop("no borrowing", errors="ignore")
            conflict, conflict_note = None, f"Unknown: {UNIDENTIFIED}."
        if n is None:
            n = informing_patients(borrowing, space, question.quantity, *study.typical)
        description = describe_model(borrowing)
        problems_of_notes: list[str] = []
        side_draws = SideDraws(study, question.interval)
        notes = written_notes(
            study,
            side_draws,
            interval=question.interval,
            model=model,
            quantity=quantity,
            claim=claim,
            threshold=threshold,
            estimates=wording.with_words(curve, estimates),
            problems=problems_of_notes,
            priors=description.variables["distribution"].to_dict(),
        )
        parameters = side_draws.parameters()
        checked = None
        if cross_check:
            checked = concluded(AnalysisCheck(borrowing, question).table(study, None))
    unweighted = borrowing.historical_patients(weighted=False) if n0 is None else historical_sizes
    discounted = a0_summary.mean_and_error(study.a0_posterior.values @ historical_sizes)
    sizes = {
        "variance_ratio": size_by_variance(
            posteriors.variance_ratio, n, "no borrowing" in estimates.index
        ),
        "a0_times_n0": size_by_discount(*discounted, historical_sizes, unweighted),
    }
    problems_of_check = checked.problems if checked else ()
    problems_of_c = study.relevant(borrowing.normalizer.findings if borrowing.normalizer else ())
    seeds: dict[str, int | None] = {"report": study.seed}
    if borrowing.normalizer is not None:
        seeds["normalizer"] = borrowing.normalizer.settings.get("random_seed")
    return Report(
        estimates=estimates,
        a0=a0,
        borrowed_size=pd.Series({name: size.patients for name, size in sizes.items()}),
        borrowed_size_mcse=pd.Series({name: size.error for name, size in sizes.items()}),
        conflict=None if conflict is None else conflict.set_axis(sources),
        evidence=evidence,
        normalizer_effect=posteriors.normalizer_effect,
        sensitivity=curve,
        problems=(*problems_of_check, *problems_of_c, *study.problems, *problems_of_notes),
        seeds=seeds,
        versions=package_versions(),
        size_notes=tuple(size.note for size in sizes.values()),
        other_priors=other_priors,
        favoured_a0=favoured,
        favoured_note=favoured_note,
        predictions=predictions,
        diagnostics=study.posterior.check(study.smallest_asked).figures,
        description=description,
        title=title,
        conflict_note=conflict_note,
        parameters=parameters,
        written=notes,
        cross_check=checked,
    )
