"""One search over sizes, for one way of analysing the trial."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_npp.basics.progress import OnProgress
from pymc_npp.basics.types import Model
from pymc_npp.design.assembly import Design
from pymc_npp.design.candidates import Candidate, Targets, Verdict
from pymc_npp.design.plan.limits import require_few
from pymc_npp.design.plan.options import Options
from pymc_npp.design.plan.scenarios import Restricted
from pymc_npp.design.protocol import thresholds_by_stage
from pymc_npp.design.runs.checkpoint import Checkpoint
from pymc_npp.design.smallest import best_verdict, smallest
from pymc_npp.model.reading.annotations import annotations_of

_SIZES_AHEAD = 3  # for the progress bar: a guess at how many more will be tried


def labelled_scenarios(null: Any, alternative: Any) -> dict[Hashable, Any]:
    """The alternative comes last."""
    nulls: dict[Hashable, Any]
    # A dict whose values are all scenarios labels them. Any other dict is one scenario.
    values = list(null.values()) if isinstance(null, dict) else []
    if isinstance(null, list | tuple):
        require_few("scenarios", null)
        nulls = {f"null {number}": each for number, each in enumerate(null, 1)}
    elif values and all(isinstance(each, Mapping | Restricted) for each in values):
        nulls = {f"null: {label}": each for label, each in null.items()}
    else:
        nulls = {"null": null}
    if not nulls:
        raise ValueError("null is empty. Give at least one scenario in which the claim is false.")
    return {**nulls, "alternative": alternative}


@dataclass(frozen=True)
class Blueprint:
    """A design at any size. Each compared model in its options is a function of the size."""

    build: Callable[[Any], Model]
    scenarios: Mapping[Hashable, Any]
    options: Options
    looks: Any
    store: Checkpoint | None
    purpose: tuple[Any, ...] = ()  # it tells its trials from the others in that checkpoint
    # By size, for its copies too, since a build may fit C. Any other model might be one that build
    # changes in place.
    _planned: dict[Any, Model] = field(default_factory=dict)

    def part(self, size: Any) -> Checkpoint | None:
        return None if self.store is None else self.store.part(size, *self.purpose)

    def at(self, size: Any, like: Design | None) -> Design:
        """Give the size to `looks` and to `simulate` too, if they take it."""
        simulate = self.options.simulate
        if simulate is not None and "size" in inspect.signature(simulate).parameters:
            takes_size: Callable[..., Any] = simulate
            simulate = partial(takes_size, size=size)
        compare = self.options.compare
        options = replace(
            self.options,
            looks=self.looks(size) if callable(self.looks) else self.looks,
            simulate=simulate,
            compare={k: each(size) if callable(each) else each for k, each in compare.items()},
        )
        model = self._planned[size] if size in self._planned else self.build(size)
        design = Design(model, self.scenarios, options, False, like=like, store=self.part(size))
        if annotations_of(model).plan is not None:
            self._planned[size] = model
        return design


class SizeSearch:
    """Making one builds and checks its first design. No trial runs until `run`.

    Attributes
    ----------
    tried : dict
        The candidates, by the position of their size.
    index, verdict
        Of the smallest design that meets the targets or, unless `is_met`, of the closest.
    """

    index: int
    verdict: Verdict

    def __init__(self, blueprint: Blueprint, sizes: Sequence[Any], targets: Targets) -> None:
        self.blueprint, self.sizes, self.targets = blueprint, sizes, targets
        self._start = len(sizes) // 3
        self.first = blueprint.at(sizes[self._start], None)
        self.tried: dict[int, Candidate] = {}
        self.is_met = False

    def run(self, report: OnProgress, start: int | None = None) -> None:
        """`start` is the position of a size that is likely to be near."""
        tried, targets = self.tried, self.targets

        def candidate_at(index: int) -> Candidate:
            if index in tried:
                return tried[index]
            size = self.sizes[index]
            design = self.first if index == self._start else self.blueprint.at(size, self.first)
            done = len(tried) / (len(tried) + _SIZES_AHEAD)
            tried[index] = Candidate(
                design, targets, lambda _, step: report(done, f"size {size}: {step}")
            )
            report(done, f"size {size} has power {best_verdict(tried[index], targets).power:.3f}:")
            return tried[index]

        sizes = np.array(self.sizes, dtype=float)
        chosen = smallest(candidate_at, sizes, targets, self._start if start is None else start)
        self.is_met = chosen is not None
        misses = [(index, miss) for index, each in tried.items() for miss in each.misses]
        self.index, self.verdict = chosen or min(misses, key=lambda m: m[1].shortfall(targets))

    @property
    def size(self) -> Any:
        return self.sizes[self.index]

    @property
    def candidate(self) -> Candidate:
        return self.tried[self.index]

    @property
    def threshold(self) -> Any:
        """As calibrated: one number, or a list if it differs between the analyses."""
        bounds = thresholds_by_stage(self.candidate.design.analyst.rule, self.verdict.threshold)
        return bounds[0] if self.targets.spending is None and None not in bounds else bounds
