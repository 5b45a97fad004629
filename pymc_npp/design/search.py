"""Find the smallest trial that meets its targets."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.analysis.claims import ClaimLike, CriteriaLike
from pymc_npp.basics.arguments import as_count, number_between, resolve_seed
from pymc_npp.basics.files import write_atomically
from pymc_npp.basics.process import public_call
from pymc_npp.basics.progress import progress_bar
from pymc_npp.basics.types import Model, Roles, Seed
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.design.assembly import Design
from pymc_npp.design.candidates import Candidate, Targets
from pymc_npp.design.conclusion import (
    conclude_met,
    conclude_trade_off,
    conclude_unmet,
    doubt_of_saving,
    in_patients_and_time,
    name_design,
)
from pymc_npp.design.page import search_page, search_table, trade_off_table
from pymc_npp.design.plan.alternatives import split_compare
from pymc_npp.design.plan.limits import read_trials, require_few
from pymc_npp.design.plan.options import Options
from pymc_npp.design.plan.rules import Futility
from pymc_npp.design.protocol import analyses_in_words, discount_text
from pymc_npp.design.results import OperatingCharacteristics
from pymc_npp.design.runs.checkpoint import Checkpoint
from pymc_npp.design.sizing import Blueprint, SizeSearch, labelled_scenarios
from pymc_npp.design.trade_off import TradeOff
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.discount import Discount
from pymc_npp.results.design import OWN, SearchRecord
from pymc_npp.results.display import Sections, Shown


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
    trade_off : DataFrame or None
        A row for "no borrowing", for "model" and for each entry of `compare`, each at its own
        `size` and `threshold`. `saved` is the size without borrowing, less that. Over the drifts,
        `worst_type_i_error` is found at `worst_drift`, and `doubles_at` is the drift nearest to 0
        at which it is at least twice `alpha`. What does not exist, or was not traced, is NaN.
    by_drift : DataFrame or None
        The `type_i_error` and `power` of each `analysis` at each `drift`, with their errors, and
        for a model from `from_formula` the worst null's `control_level` there.
    """

    characteristics: OperatingCharacteristics | None

    def save(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Write one HTML file. An existing file is replaced whole, or not at all."""
        write_atomically(path, search_page(self, title))

    def _sections(self) -> Sections:
        if self.trade_off is None:
            return [("Design", [self.conclusion, search_table(self)])]
        return [
            ("Design", [self.conclusion]),
            ("What borrowing saves, and what it risks", [trade_off_table(self).T]),
            ("The search over sizes", [search_table(self)]),
        ]


@public_call
def find_design(
    build: Callable[[Any], Model],
    sizes: Sequence[float],
    *,
    null: Any,
    alternative: Any,
    quantity: str,
    claim: ClaimLike | CriteriaLike,
    alpha: float,
    power: float,
    threshold: float | Sequence[float | None] | None = None,
    spending: str | Sequence[float] | None = None,
    a0: Sequence[Any] | Mapping[Hashable, Any] | None = None,
    compare: Mapping[Hashable, Any] | None = None,
    drift: Sequence[float] | Mapping[float, Any] | bool | None = None,
    trials: int = 10_000,
    method: str = "auto",
    looks: Sequence[Any] | Callable[[Any], Sequence[Any]] | None = None,
    futility: Futility = None,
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

    For a planned model that borrows, also find what that saves, and what it risks under drift.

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
        As for `operating_characteristics`. Of a dict of criteria, only the first is calibrated.
    alpha, power : float
    threshold : float or list, optional
        By default one threshold for all the analyses is calibrated to `alpha`, at each size. To
        keep that of a dict's first criterion, repeat it here.
    spending : {"obrien_fleming", "pocock"} or list, optional
        Calibrate a threshold for each analysis, so that the type I error is spent as that function
        of the information says, or as these cumulative errors do.
    a0 : list or dict, optional
        Candidates for the discount, in place of the model's own. At the smallest size, the most
        powerful one is chosen.
    compare : dict, optional
        From a label to another discount, or to a function from the size to another model. Each gets
        a search of its own, and a row of `trade_off`.
    drift : pair of floats, dict or False, optional
        Limits for a shift of a planned trial's predictor, from that of the scenarios. By default
        they are wide enough to show the worst case of a discount that lets go. For any model, a
        dict from each drift to its ``(null, alternative)``. False leaves out the curves and, unless
        there is a `compare`, the whole trade-off.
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
        If no design meets the targets, or if a saving rests on a miss of `alpha`.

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
    claim, unchanged = _with_first_threshold(claim, threshold, targets.alpha)
    scenarios = labelled_scenarios(null, alternative)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    if store is None:
        seed = resolve_seed(random_seed)
    else:
        seed, targets = _open(store, targets, random_seed)
    candidates = dict(enumerate(discounts))
    options = Options.among(
        locals(),
        threshold=unchanged,
        random_seed=seed,
        compare=candidates,
        looks=None,
        checkpoint=None,
    )
    with progress_bar("Finding a design", progressbar) as report:
        search = SizeSearch(Blueprint(build, scenarios, options, looks, store), ordered, targets)
        trade_off = TradeOff(search, compare, drift)
        trade_off.run(report)
        verdict, design = search.verdict, search.candidate.design
        found = search.candidate.characteristics(verdict) if search.is_met else None

    labels = a0 if isinstance(a0, Mapping) else map(_label, discounts, search.first.discounts[1:])
    names = [OWN, *labels]
    table = _steps_table({ordered[k]: search.tried[k] for k in sorted(search.tried)}, names)
    if threshold is not None:
        table["threshold"] = [threshold] * len(table)
    bound = search.threshold if threshold is None else threshold
    label = names[verdict.analysis] if discounts else None
    named = name_design(search.size, design.sizes[-1], label, bound)
    chosen: tuple[Any, Any, Any] = None, None, None
    if found is None:
        conclusion = conclude_unmet(named, verdict, targets)
        warn_accuracy(conclusion, UserWarning)
    else:
        conclusion = conclude_met(named, verdict, targets)
        if design.planned is not None:
            conclusion += in_patients_and_time(found)
        best = discounts[verdict.analysis - 1] if discounts else _fixed_a0(design)
        chosen = search.size, bound, best
    if doubt := doubt_of_saving(trade_off):
        warn_accuracy(doubt, UserWarning)
    level = annotations_of(design.borrowing.model).level
    return FoundDesign(
        *chosen,
        table=table,
        characteristics=found,
        conclusion=conclusion + conclude_trade_off(trade_off, level),
        alpha=alpha,
        power=power,
        random_seed=seed,
        trade_off=trade_off.table(threshold),
        by_drift=trade_off.by_drift,
        level=level,
        compared={
            str(label): analyses_in_words(each.first)[each.verdict.analysis]
            for label, each in trade_off.searches.items()
            if each is not None
        },
    )


def _with_first_threshold(claim: Any, threshold: Any, alpha: float) -> tuple[Any, Any]:
    """The claim and the threshold of the rule. A dict keeps its first threshold inside it."""
    if not (isinstance(claim, Mapping) and claim):
        return claim, threshold
    first, stated = next(iter(claim.items()))
    if stated is None:
        stated = 1 - alpha if threshold is None else threshold
    if threshold is not None and np.ravel(threshold).tolist() != np.ravel(stated).tolist():
        raise ValueError(
            f"threshold is {threshold}, but the first claim has {stated}. To keep that one, make "
            "them the same. To calibrate it, leave threshold out."
        )
    return {**claim, first: stated}, None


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


def _open(store: Checkpoint, targets: Targets, seed: Seed) -> tuple[int, Targets]:
    """Start or resume the file of a search, and return its seed. Each size checks its own part.

    A search that was saved before a plan's outcomes could be summed goes on simulating them.
    """
    stated = [targets.alpha, targets.power, targets.calibrates, targets.binding, targets.trials]
    saved = store.saved_design()
    if saved and seed is None:
        seed = saved["random_seed"]
    own = resolve_seed(seed)
    identity = {"random_seed": own, "search": [*stated, np.asarray(targets.spending).tolist()]}
    sums = {"sums plans": True}
    earlier = store.claim(identity | sums) or identity | sums
    if earlier | sums != identity | sums:
        raise ValueError(
            f"The checkpoint {str(store.path)!r} is of another call: it differs in its seed, "
            "targets or trials, or is of no search. Restore that, or give a new path."
        )
    return own, replace(targets, sums_plans=earlier != identity)


def _label(a0: Any, discount: Discount) -> Any:
    return a0 if isinstance(a0, int | float) else discount_text(discount)
