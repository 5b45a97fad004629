"""What a model's author knows, and its graph does not show."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pymc as pm

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Model

Implied = Callable[[Mapping[str, Any], Mapping[str, Array]], Mapping[str, Any]]


class TrialPlan(Protocol):
    """How trials come about, as the `plan` of `annotate`. It must be possible to pickle one.

    `looks` are the user's shares, one for each interim analysis. A plan may also have:

    - `identity`, the values that decide its trials. A checkpoint knows it by those, or else by its
      words.
    - `has_looks_by_entry`, if the information at a look is its share of the events, and not the
      share that was given.
    - `always_reaches_its_events`, if `short_of_events` is 0 for certain.
    """

    @property
    def data(self) -> Sequence[str]:
        """The names of the pm.Data that each trial fills."""

    def describe(self, looks: Sequence[float]) -> tuple[list[str], list[str]]:
        """Sentences for a protocol, and when each analysis takes place."""

    def simulate(
        self, truth: Mapping[str, Array], rng: np.random.Generator, looks: Sequence[float]
    ) -> list[tuple[dict[str, Array], dict[str, float]]]:
        """For each analysis: the data; and any of size, events, duration and short_of_events."""

    def under_way(self, seen: Any, at_risk: Any) -> tuple[dict[str, Array], "TrialPlan"]:
        """The data of a real interim analysis, and a plan that goes on from those."""


class PlannedCounts(Protocol):
    """A trial as a few independent binomial counts, which lie along a last axis."""

    @property
    def sizes(self) -> Array:
        """The patients behind each count."""

    def risks(self, truth: Mapping[str, Array]) -> Array: ...

    def totals(self, counts: Array, stage: int) -> Array:
        """All that one analysis sees of them."""

    def data(self, counts: Array, stage: int) -> dict[str, Array]: ...

    def tallies(self, counts: Array, stage: int) -> dict[str, Array | float]:
        """The mean of each, given the counts."""


@runtime_checkable
class ModelledPlan(Protocol):
    """A plan whose outcomes follow the model's likelihood, so its trials can be reweighted."""

    @property
    def control_share(self) -> float:
        """Of the patients."""

    @property
    def events(self) -> int | None:
        """Those at which a trial ends, if it does."""

    def population(self) -> dict[str, Array]:
        """Values of its pm.Data, under which an estimand is the mean over all possible patients."""

    def counted(self, looks: Sequence[float]) -> PlannedCounts | str:
        """The trial as its counts, or else why it is more than those."""

    def condensing(self) -> Callable[[Mapping[str, Array]], dict[str, Array]] | None:
        """From a trial's data to a few rows that have the same likelihood, if there are such."""


class Annotations(NamedTuple):
    patients: tuple[str, ...] = ()
    counts: tuple[tuple[str, Array], ...] = ()  # of patients who are in no other variable
    potentials: tuple[tuple[str, str], ...] = ()
    notes: tuple[tuple[Any, Any], ...] = ()
    parameters: tuple[tuple[str, Any], ...] = ()
    plan: TrialPlan | None = None
    implied: Implied | None = None
    cut_offs: tuple[tuple[str, Array], ...] = ()
    level: str | None = None


def annotations_of(model: Model) -> Annotations:
    return getattr(model.root, "npp_annotations", Annotations())


def annotate(
    *,
    patients: Sequence[str] | Mapping[str, Any] = (),
    potentials: Mapping[str, str] | None = None,
    notes: Mapping[Any, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    implied: Implied | None = None,
    level: str | None = None,
    plan: TrialPlan | None = None,
    cut_offs: Mapping[str, Any] | None = None,
) -> None:
    """Inside a model, say what its graph does not show. `borrow` passes this on to its copy.

    Parameters
    ----------
    patients : list of str, or dict
        The observed variables and Potentials that have a row for each patient, and no other rows.
        A dict gives the number behind each row, of patients who are in no other variable.
    potentials : dict, optional
        ``"prior"`` or ``"current"`` for some Potentials, so that no later call needs to be told.
    notes : dict, optional
        Sections for `report`, by title. Each is a list of texts, DataFrames and matplotlib Figures,
        whose labels are their captions. A title may follow its place, as in ``("trust", "Sites")``:
        "question", the default, "patients", "arms", "result", "borrowed", "trust" or "record". A
        note replaces any section of the page that has its title.

        It may be a function that returns such a list, from an object with the report's `model`,
        `quantity`, `claim`, `threshold`, `interval` and `random_seed`, its `estimates`, some
        `posterior` draws of the parameters, and their `priors` in words. Its `estimates_of(names)`
        gives a table for each variable, `evaluate(graphs, count)` gives posterior draws of graphs,
        and `given_history(names)` draws variables given the history alone, at a0 = 1. Whatever the
        function adds to the list `problems` is shown with the report's warnings.
    parameters : dict, optional
        The variables in which a scenario is written. Each maps to the names of those whose mean
        `like_history` takes for it, or to a function of the values found so far. One that the
        history reads but cannot tell maps to a default value, or NaN, and is held at its true value
        while the others are found.
    implied : callable, optional
        From a dict of the values that `like_history` is given, and one of the history's, to further
        values that follow from them. Those take the place of the history's.
    level : str, optional
        The Deterministic whose element for the controls is the `control_level` of `like_history`.
        Its first dim is of the arms, with the controls first.
    plan : optional
        It draws trials from the `parameters`, in place of a design's `simulate`. It has `data`,
        `describe`, `simulate` and `under_way`, as the class in this argument's annotation says.
    cut_offs : dict, optional
        For a variable that is infinite where it is not reached, as a median may be, the value past
        which each element is so. A claim beyond that is refused.

    Returns
    -------
    None

    Examples
    --------
    >>> <model>
    >>> with model:
    ...     npp.annotate(notes={"Population": ["All who were randomized."]})
    """
    model = pm.modelcontext(None)
    if isinstance(patients, str):
        patients = [patients]
    counts = {}
    if isinstance(patients, Mapping):
        counts = {model.name_for(name): _read_counts(name, n) for name, n in patients.items()}
    patients = [model.name_for(name) for name in patients]
    roles = {model.name_for(name): role for name, role in (potentials or {}).items()}
    limits = {model.name_for(k): np.asarray(v, dtype=float) for k, v in (cut_offs or {}).items()}
    named = [*patients, *roles, *limits, *(parameters or ()), *filter(None, [level])]
    if unknown := [name for name in named if name not in model.root.named_vars]:
        raise ValueError(f"The model has no {listed(unknown)}. Write it before you annotate it.")
    if not set(roles.values()) <= {"prior", "current"}:
        raise ValueError(
            f"A Potential's role is 'prior' or 'current', not {listed(roles.values())}."
        )
    old = annotations_of(model)
    model.root.npp_annotations = Annotations(
        patients=(*old.patients, *patients),
        counts=(*old.counts, *counts.items()),
        potentials=(*old.potentials, *roles.items()),
        notes=(*old.notes, *(notes or {}).items()),
        parameters=(*old.parameters, *(parameters or {}).items()),
        plan=plan or old.plan,
        implied=implied or old.implied,
        cut_offs=(*old.cut_offs, *limits.items()),
        level=level or old.level,
    )


def _read_counts(name: str, given: Any) -> Array:
    counts = np.asarray(given, dtype=float)
    if counts.ndim > 1 or not (np.isfinite(counts) & (counts >= 0)).all():
        raise ValueError(f"The patients of {name!r} must be one number, or one for each row.")
    return counts
