"""What each way of borrowing saves, and what it risks: a search and a curve over drift for each."""

import numbers
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.progress import OnProgress
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.design.curves import Tracer
from pymc_npp.design.drift import (
    Drifted,
    Shifter,
    UntraceableError,
    grid,
    is_modelled,
    read_limits,
    read_pairs,
    require_plausible,
    usual_limits,
)
from pymc_npp.design.plan.alternatives import split_compare
from pymc_npp.design.plan.estimands import CONTROL_LEVEL
from pymc_npp.design.plan.limits import require_few
from pymc_npp.design.posterior.planning import ImproperError
from pymc_npp.design.risks import doubles_at, rising_edges, worst_row
from pymc_npp.design.sizing import SizeSearch
from pymc_npp.model.reading.annotations import ModelledPlan
from pymc_npp.results.design import NO_BORROWING, OWN

# Of `trials`: what each scenario gets over the whole range of drift, and over each widening of it.
_SHARE, _SHARE_OF_A_WIDENING = 0.75, 0.25
_MOST_WIDENINGS, _STEPS_OF_A_WIDENING = 2, 10


class TradeOff:
    """Making one reads and checks `compare` and `drift`. No trial runs until `run`.

    Attributes
    ----------
    searches : dict
        By the label of each analysis. None for no borrowing, if the trial needs its history.
    by_drift : DataFrame or None
    why_no_search : str
        Why there is none without borrowing.
    untraced : str
        Why a curve that is on by default could not be had.
    """

    def __init__(self, own: SizeSearch, compare: Mapping[Hashable, Any] | None, drift: Any) -> None:
        self._own, design = own, own.first
        self.by_drift: pd.DataFrame | None = None
        self.why_no_search = self.untraced = ""
        self._shifter: Shifter | None = None
        self._points: list[Drifted] = []  # if the user chose them
        is_off = isinstance(drift, bool | np.bool_) and not drift
        self._traces = not is_off and (
            drift is not None or (is_modelled(design) and design.borrows)
        )
        if self._traces:
            self._read_drift(drift)
        compared = _read_compare({} if compare is None else compare, len(own.sizes))
        self.searches: dict[Hashable, SizeSearch | None] = {}
        if self._traces or compare is not None:
            self.searches = {NO_BORROWING: self._without_borrowing(), OWN: own}
            self.searches |= {label: self._search(label, each) for label, each in compared.items()}

    def _read_drift(self, drift: Any) -> None:
        own, design = self._own, self._own.first
        if design.borrowing.is_plain:
            raise ValueError(
                "This model has no history to drift from. Leave drift out, or give build a history."
            )
        if isinstance(drift, Mapping):
            self._points = read_pairs(drift)
            scenarios = {k: v for point in self._points for k, v in point.scenarios.items()}
            # This design is made only to refuse a faulty scenario now.
            replace(own.blueprint, scenarios=scenarios).at(own.sizes[0], design)
            return
        limits = None if drift is None or isinstance(drift, bool | np.bool_) else read_limits(drift)
        try:
            self._shifter = Shifter(design)
        except UntraceableError as error:
            if drift is not None:
                raise
            self.untraced = str(error)
            return
        if limits is not None:
            require_plausible(design, limits)
            self._points = self._shifter.at(grid(*limits), insists=True)

    def _without_borrowing(self) -> SizeSearch | None:
        design = self._own.first
        if design.borrowing.is_plain:
            return self._own
        plan = design.planned and design.planned.plan
        if isinstance(plan, ModelledPlan) and not plan.control_share:
            self.why_no_search = "the trial has no controls"
            return None
        return self._search(NO_BORROWING, 0.0)

    def _search(self, label: Hashable, analysis: Any) -> SizeSearch:
        """`analysis` is a discount, or a function from the size to a model."""
        own = self._own
        if callable(analysis):
            options, position = replace(own.blueprint.options, compare={label: analysis}), 1
        else:
            options, position = replace(own.blueprint.options, compare={}, discount=analysis), 0
        blueprint = replace(own.blueprint, options=options, purpose=(str(label),))
        search = SizeSearch(
            blueprint, own.sizes, replace(own.targets, analyses=range(position, position + 1))
        )
        if callable(analysis) and not search.first.analyst.others:
            raise TypeError(f"compare has a function as {label!r}, which must return a model.")
        return search

    def run(self, report: OnProgress) -> None:
        """The model's own search comes first, and the others start from its answer."""
        steps = max(len(self.searches), 1) + self._traces
        done = 0

        def reporting(title: str) -> OnProgress:
            return lambda part, step: report((done + part) / steps, title + step)

        self._own.run(reporting(""))
        for label, search in self.searches.items():
            if search is None or search is self._own:
                continue
            done += 1
            try:
                search.run(reporting(f"{label}, "), self._own.index)
            except ImproperError:
                if label != NO_BORROWING:
                    raise
                self.searches[label], self.why_no_search = None, "the posterior is improper"
        done = steps - 1
        met = {label: each for label, each in self.searches.items() if each and each.is_met}
        if not (met and (self._points or self._shifter)):
            return
        tracers = {label: Tracer(label, search) for label, search in met.items()}
        reports = {label: reporting(f"{label}, over drift: ") for label in tracers}
        try:
            curves = self._curves(tracers, reports)
        except UntraceableError as error:
            # The searches are done by now, and are worth having.
            self.untraced = str(error)
            warn_accuracy(self.untraced, UserWarning)
            return
        named = [curve.assign(analysis=[label] * len(curve)) for label, curve in curves.items()]
        table = pd.concat(named, ignore_index=True)
        table.insert(0, "analysis", table.pop("analysis"))
        self.by_drift = (
            table if table[CONTROL_LEVEL].notna().all() else table.drop(columns=CONTROL_LEVEL)
        )

    def _curves(
        self, tracers: Mapping[Hashable, Tracer], reports: Mapping[Hashable, OnProgress]
    ) -> dict[Hashable, pd.DataFrame]:
        shifter = self._shifter
        if shifter is None:
            return {k: each.at_pairs(self._points, reports[k]) for k, each in tracers.items()}
        parts: list[dict[Hashable, pd.DataFrame]] = []

        def trace(points: list[Drifted], share: float) -> dict[Hashable, pd.DataFrame]:
            """Add some drifts, and return the whole curves so far."""
            given = points, shifter, share, len(parts)
            parts.append({k: each.at_shifts(*given, reports[k]) for k, each in tracers.items()})
            return {k: pd.concat([part[k] for part in parts]).sort_values("drift") for k in tracers}

        if self._points:
            return trace(self._points, _SHARE)
        limits = usual_limits(tracers.get(OWN, next(iter(tracers.values()))).design)
        curves = trace(shifter.at(grid(*limits), insists=False), _SHARE)
        # A discount that lets go has a worst case, which may lie further out.
        for _ in range(_MOST_WIDENINGS):
            edges = {
                e for k, each in tracers.items() if each.lets_go for e in rising_edges(curves[k])
            }
            for edge in sorted(edges - {0}):
                further = grid(min(edge, 2 * edge), max(edge, 2 * edge), _STEPS_OF_A_WIDENING)
                further.remove(edge)
                with suppress(UntraceableError):  # no null is possible so far out
                    curves = trace(shifter.at(further, insists=False), _SHARE_OF_A_WIDENING)
        return curves

    def curve(self, label: Hashable) -> pd.DataFrame | None:
        if self.by_drift is None:
            return None
        own = self.by_drift[[each == label for each in self.by_drift["analysis"]]]
        return own if len(own) else None

    def table(self, threshold: Any) -> pd.DataFrame | None:
        """`threshold` is the user's, if none was calibrated."""
        if not self.searches:
            return None
        rows = []
        for label, search in self.searches.items():
            row: dict[str, Any] = {"size": np.nan, "threshold": np.nan}
            if search is not None and search.is_met:
                row["size"] = search.size
                row["threshold"] = search.threshold if threshold is None else threshold
            row |= dict.fromkeys(
                ["saved", "worst_type_i_error", "worst_drift", "doubles_at"], np.nan
            )
            if (curve := self.curve(label)) is not None:
                row["worst_type_i_error"], row["worst_drift"] = worst_row(curve)[
                    ["type_i_error", "drift"]
                ]
                row["doubles_at"] = doubles_at(curve, self._own.targets.alpha)
            rows.append(row)
        table = pd.DataFrame(rows, pd.Index(self.searches, name="analysis", tupleize_cols=False))
        return table.assign(saved=table["size"].iloc[0] - table["size"])


def _read_compare(compare: Mapping[Hashable, Any], sizes: int) -> dict[Hashable, Any]:
    """Each is a discount, or a function from the size to a model."""
    require_few("discounts or models to compare", compare)
    _, models = split_compare(compare)
    if models and sizes > 1:
        raise TypeError(
            f"The compared model {next(iter(models))!r} has one size, and the search tries many. "
            "Pass a function from the size to that model, as build is."
        )
    found = dict(compare) | {label: lambda _, model=each: model for label, each in models.items()}
    if isinstance(none := found.get(NO_BORROWING), numbers.Real) and none == 0:
        del found[NO_BORROWING]
    if taken := [label for label in found if label in (OWN, NO_BORROWING)]:
        raise ValueError(f"The trade-off has a row {taken[0]!r} of its own. Give another label.")
    if lacking := [label for label, each in found.items() if each is None]:
        raise TypeError(f"compare has None as {lacking[0]!r}. Give a discount, such as 0.5.")
    return found
