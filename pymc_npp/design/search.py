"""Find the smallest trial that meets its targets."""

import inspect
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.analysis.claims import ClaimLike
from pymc_npp.basics.arguments import as_count, number_between, resolve_seed
from pymc_npp.basics.files import write_atomically
from pymc_npp.basics.process import public_call
from pymc_npp.basics.progress import progress_bar
from pymc_npp.basics.types import Model, Roles, Seed
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.design.assembly import Design
from pymc_npp.design.candidates import Candidate, Targets, Verdict
from pymc_npp.design.conclusion import (
    conclude_met,
    conclude_unmet,
    in_patients_and_time,
    name_design,
)
from pymc_npp.design.page import search_page, search_table
from pymc_npp.design.plan.alternatives import split_compare
from pymc_npp.design.plan.limits import read_trials, require_few
from pymc_npp.design.plan.options import Options
from pymc_npp.design.plan.rules import Criterion
from pymc_npp.design.plan.scenarios import Restricted
from pymc_npp.design.posterior.records import NEVER
from pymc_npp.design.protocol import discount_text
from pymc_npp.design.results import OWN, OperatingCharacteristics
from pymc_npp.design.runs.checkpoint import Checkpoint
from pymc_npp.design.smallest import best_verdict, smallest
from pymc_npp.model.reading.discount import Discount
from pymc_npp.results.design import SearchRecord
from pymc_npp.results.display import Sections, Shown

_SIZES_AHEAD = 3  # for the progress bar: a guess at how many more will be tried


@dataclass(frozen=True, eq=False, repr=False)
class FoundDesign(SearchRecord, Shown):
    """The result of `find_design`.

    Attributes
    ----------
    size : number or None
        None if no design meets the targets; `conclusion` then says which was closest.
    threshold : float, list or None
        As given, or as calibrated.
    a0
        The chosen candidate, as given. Without candidates, the model's a0 if it is fixed.
    table : DataFrame
        A row for each size and a0 that was tried, and for each confirmation on fresh trials.
        `size` is what `build` was given, and `patients` those of the whole trial, or NaN.
    characteristics : OperatingCharacteristics or None
        Of the chosen design.
    conclusion : str
        It says so if the fresh trials miss a target, as they may by Monte Carlo error.
    """

    characteristics: OperatingCharacteristics | None

    def save(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Write one HTML file. An existing file is replaced whole, or not at all."""
        write_atomically(path, search_page(self, title))

    def _sections(self) -> Sections:
        return [("Design", [self.conclusion, search_table(self)])]


@public_call
def find_design(
    build: Callable[[Any], Model],
    sizes: Sequence[float],
    *,
    null: Any,
    alternative: Any,
    quantity: str,
    claim: ClaimLike,
    alpha: float,
    power: float,
    threshold: float | Sequence[float | None] | None = None,
    spending: str | Sequence[float] | None = None,
    a0: Sequence[Any] | Mapping[Hashable, Any] | None = None,
    trials: int = 10_000,
    method: str = "auto",
    looks: Sequence[Any] | Callable[[Any], Sequence[Any]] | None = None,
    futility: Criterion | Sequence[Criterion] = None,
    binding: bool = True,
    simulate: Callable[..., Any] | None = None,
    draws: int = 4000,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    name: str | None = None,
    potentials: Roles | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> FoundDesign:
    """Find the smallest size that reaches `power`, with a type I error of at most `alpha`.

    Parameters
    ----------
    build : callable
        From a size to a model, which need not borrow. Fit any normalizer once, outside it.
    sizes : sequence of numbers
        The candidates. Power is taken to rise with size, but for the sawtooth of discrete data.
    null : scenario, or a list or dict of scenarios
        The type I error is that of the worst. For a vector as `quantity`, it is family-wise.
    alternative : scenario
    quantity, claim
        As for `operating_characteristics`.
    alpha, power : float
    threshold : float or list, optional
        By default one threshold for all the analyses is calibrated to `alpha`, at each size.
    spending : {"obrien_fleming", "pocock"} or list, optional
        Calibrate a threshold for each analysis, so that the type I error is spent as that function
        of the information says, or as these cumulative errors do.
    a0 : list or dict, optional
        Candidates for the discount, in place of the model's own. At the smallest size, the most
        powerful one is chosen.
    trials : int
        The most for each scenario at one size, and the number that confirms the answer.
    method : {"auto", "exact", "nuts"}
        By default outcomes that are a few counts are summed over, and others are simulated.
    looks : list or callable, optional
        As for `operating_characteristics`, or a function from the size to that.
    binding : bool
        If False, the type I error is held even if no trial stops for futility. Power still counts
        those stops.
    simulate : callable, optional
        As for `operating_characteristics`. If it has a parameter `size`, it is given the size.
    futility, draws, executor, checkpoint, name, potentials, random_seed, progressbar
        As for `operating_characteristics`.

    Returns
    -------
    FoundDesign

    Warns
    -----
    UserWarning
        If no design meets the targets.

    Examples
    --------
    >>> <search>
    >>> found.size
    30
    """
    if not callable(build):
        raise TypeError("build must be a function from a size to a model.")
    require_few("sizes", sizes)
    require_few("discounts or models to compare", a0)
    ordered = _read_sizes(sizes)
    discounts = _read_discounts(a0)
    targets = Targets(
        alpha=number_between("alpha", alpha, 0, 1),
        power=number_between("power", power, 0, 1),
        calibrates=threshold is None,
        binding=bool(binding),
        trials=read_trials(trials, minimum=100),
        # Analysis 0 has the model's own a0, and the candidates follow.
        analyses=range(1, len(discounts) + 1) if discounts else range(1),
        spending=spending,
    )
    if spending is not None and threshold is not None:
        raise ValueError("spending calibrates the thresholds. Leave threshold out, or spending.")
    scenarios = _scenarios(null, alternative)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    seed = resolve_seed(random_seed) if store is None else _open(store, targets, random_seed)
    options = Options.among(
        locals(), random_seed=seed, compare=dict(enumerate(discounts)), looks=None, checkpoint=None
    )
    tried: dict[int, Candidate] = {}  # by the index of the size
    with progress_bar("Finding a design", progressbar) as report:

        def candidate_at(index: int) -> Candidate:
            if index in tried:
                return tried[index]
            size = ordered[index]
            sized_options = _options_at(size, options, looks)
            first = next((candidate.design for candidate in tried.values()), None)
            part = None if store is None else store.part(size)
            design = Design(
                build(size),
                scenarios,
                sized_options,
                measures_borrowing=False,
                like=first,
                store=part,
            )
            done = len(tried) / (len(tried) + _SIZES_AHEAD)
            candidate = Candidate(
                design, targets, lambda _, step: report(done, f"size {size}: {step}")
            )
            tried[index] = candidate
            report(done, f"size {size} has power {best_verdict(candidate, targets).power:.3f}:")
            return candidate

        chosen = smallest(candidate_at, np.array(ordered, dtype=float), targets)
        index, verdict = chosen or _closest(tried, targets)
        found = None if chosen is None else tried[index].characteristics(verdict)

    size, design = ordered[index], tried[index].design
    first_tried = next(iter(tried.values())).design
    labels = a0 if isinstance(a0, Mapping) else map(_label, discounts, first_tried.discounts[1:])
    names = [OWN, *labels]
    table = _steps_table({ordered[k]: tried[k] for k in sorted(tried)}, names)
    bound: Any
    if threshold is not None:
        table["threshold"] = [threshold] * len(table)
        bound = threshold
    elif spending is not None:
        bound = [None if each == NEVER else each for each in verdict.threshold]
    else:
        bound = verdict.threshold
    label = names[verdict.analysis] if discounts else None
    named = name_design(size, design.sizes[-1], label, bound)
    if found is None:
        conclusion = conclude_unmet(named, verdict, targets)
        warn_accuracy(conclusion, UserWarning)
        return FoundDesign(None, None, None, table, None, conclusion, alpha, power, seed)
    conclusion = conclude_met(named, verdict, targets)
    if design.planned is not None:
        conclusion += in_patients_and_time(found)
    best = discounts[verdict.analysis - 1] if discounts else _fixed_a0(design)
    return FoundDesign(size, bound, best, table, found, conclusion, alpha, power, seed)


def _read_sizes(sizes: Sequence[float]) -> list[Any]:
    ordered = sorted(set(map(as_count, np.atleast_1d(sizes).tolist())))
    for size in ordered:
        number_between("A size", size, 0, np.inf)
    if not ordered:
        raise ValueError("sizes is empty. List the sample sizes to choose from.")
    return ordered


def _read_discounts(a0: Sequence[Any] | Mapping[Hashable, Any] | None) -> list[Any]:
    if a0 is None:
        return []
    discounts = list(a0.values() if isinstance(a0, Mapping) else a0)
    if not discounts:
        raise ValueError("a0 lists no candidate. Leave it out, to use the model's own.")
    _, models = split_compare(dict(enumerate(discounts)))
    if models:
        raise TypeError("a0 lists discounts, not models. Call find_design for each model.")
    return discounts


def _options_at(size: Any, options: Options, looks: Any) -> Options:
    """Give the size to `looks` and to `simulate`, if they take it."""
    simulate = options.simulate
    if simulate is not None and "size" in inspect.signature(simulate).parameters:
        takes_size: Callable[..., Any] = simulate
        simulate = partial(takes_size, size=size)
    return replace(options, looks=looks(size) if callable(looks) else looks, simulate=simulate)


def _closest(tried: Mapping[int, Candidate], targets: Targets) -> tuple[int, Verdict]:
    misses = [(index, miss) for index, candidate in tried.items() for miss in candidate.misses]
    return min(misses, key=lambda pair: pair[1].shortfall(targets))


def _steps_table(by_size: Mapping[Any, Candidate], names: Sequence[Any]) -> pd.DataFrame:
    """`names` has the label of each analysis's a0."""
    table = pd.DataFrame(
        {"size": size, "a0": names[verdict.analysis], **verdict._asdict(), "step": step}
        for size, candidate in by_size.items()
        for step, verdict in candidate.steps
    ).drop(columns=["analysis", "margin"])
    patients = {size: candidate.design.sizes[-1] for size, candidate in by_size.items()}
    table["patients"] = table["size"].map(patients)
    return table


def _fixed_a0(design: Design) -> Any:
    """The model's own a0, or None unless that is fixed in advance."""
    borrowing = design.borrowing
    if borrowing.a0 is not None or borrowing.is_plain or borrowing.discount.is_from_data:
        return None
    return borrowing.fixed.squeeze().tolist()


def _open(store: Checkpoint, targets: Targets, seed: Seed) -> int:
    """Start or resume the file of a search, and return its seed. Each size checks its own part."""
    stated = [targets.alpha, targets.power, targets.calibrates, targets.binding, targets.trials]
    saved = store.saved_design()
    if saved and seed is None:
        seed = saved["random_seed"]
    own = resolve_seed(seed)
    identity = {"random_seed": own, "search": [*stated, np.asarray(targets.spending).tolist()]}
    earlier = store.claim(identity)
    if earlier and earlier != identity:
        raise ValueError(
            f"The checkpoint {str(store.path)!r} is of another call: it differs in its seed, "
            "targets or trials, or is of no search. Restore that, or give a new path."
        )
    return own


def _label(a0: Any, discount: Discount) -> Any:
    return a0 if isinstance(a0, int | float) else discount_text(discount)


def _scenarios(null: Any, alternative: Any) -> dict[Hashable, Any]:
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
