"""Tell the user how an earlier posterior was fitted, and when its tails matter."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Graph, Model
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.borrowing.earlier.fitting.reach import Reach
from pymc_npp.borrowing.earlier.tails import Reliance, Tail, measure_reliance
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.tools import substitute
from pymc_npp.model.reading.annotations import annotate
from pymc_npp.model.reading.history import History
from pymc_npp.model.reading.power_model import Borrowing, read_borrowing

_LARGEST_SHIFT = 0.25  # in posterior sds, that the tails may cause without a warning


@dataclass(frozen=True, eq=False)
class EarlierFit:
    """The record of a density's fit. It holds neither the draws nor any part of the model."""

    study: str  # as messages name it
    inputs: dict[str, Graph]  # what stands for each of its parameters in `z`
    z: Graph  # the coordinates of the density
    reach: Reach
    lacking: tuple[str, ...]  # the model's other parameters
    worth: float
    modes: int  # with deep valleys between them
    gap: float
    doubts: tuple[str, ...]

    def tail_in(self, model: Model, source: int) -> Tail:
        [z] = substitute([self.z], {old: model[name] for name, old in self.inputs.items()})
        return Tail(source, z, self.reach)

    def describe(self) -> str:
        modes = f" It has {self.modes} separate modes." if self.modes > 1 else ""
        lacking = f" It does not cover {listed(self.lacking)}." if self.lacking else ""
        return (
            f"A density for {listed(self.inputs)} was fitted to {self.reach.count:,} draws of "
            f"{self.study}, worth about {round(self.worth, -2):,.0f} independent ones."
            f"{modes}{lacking} Its distribution functions are within {self.gap:.3f} of the draws'. "
            "The errors in this report leave out the noise of those draws. An a0 below 1 discounts "
            "the earlier data only if that fit had this model's prior."
        )

    def describe_tails(self, found: Reliance) -> str:
        effect = f"the mean of {found.name!r} would move by {found.shift:.2f}"
        if found.shift < 0.01:
            effect = "no mean would move by 0.01"
        return (
            f"{found.beyond:.0%} of the posterior lies beyond the draws of {self.study}, where its "
            "density is extrapolated. If the log density's fall there were wrong by half, "
            f"{effect} posterior sds."
        )

    def tail_problems(self, found: Reliance) -> list[str]:
        if found.shift <= _LARGEST_SHIFT:
            return []
        return [
            f"The result rests on the far tails of a fitted density. {self.describe_tails(found)} "
            "Borrow from the earlier data themselves, or for fewer parameters. If the studies "
            "conflict, an a0 such as discounts.robust(0.8) lets go whatever the tails are."
        ]


@dataclass(frozen=True, eq=False)
class EarlierNote:
    """A section of the report, for the sources of one a0."""

    name: str  # of that a0
    fits: Sequence[tuple[int, EarlierFit]]  # each with its source

    def __call__(self, asked: Any) -> list[str]:
        texts = [fit.describe() for _, fit in self.fits]
        problems = [doubt for _, fit in self.fits for doubt in fit.doubts]
        try:
            for fit, found in self.measured(self.borrowing_of(asked.model)):
                texts.append(fit.describe_tails(found))
                problems += fit.tail_problems(found)
        except ValueError as error:
            texts.append(f"How far the result rests on the tails is unknown. {error}")
        for problem in problems:
            warn_accuracy(problem)
        asked.problems.extend(problems)
        return texts

    def borrowing_of(self, model: Model) -> Borrowing:
        # A Potential with no role yet is no part of the power prior, and the posterior is the same
        # whichever role it takes.
        borrowing = read_borrowing(model, self.name)
        roles = {potential.name: "current" for potential in borrowing.model.potentials}
        return replace(borrowing, roles=roles | borrowing.roles)

    def measured(self, borrowing: Borrowing) -> list[tuple[EarlierFit, Reliance]]:
        tails = [fit.tail_in(borrowing.model, source) for source, fit in self.fits]
        found = measure_reliance(borrowing, tails)
        return [(fit, each) for (_, fit), each in zip(self.fits, found, strict=True)]


def account_for_earlier(history: History, model: Model, name: str) -> None:
    """Add the section to the report of the model that `borrow` made, and warn of its tails now.

    Whoever goes on to `pm.sample` sees no report.
    """
    fits = [(source, fit) for source, fit in history.records if isinstance(fit, EarlierFit)]
    if not fits:
        return
    note = EarlierNote(name, fits)
    with model:
        title = "Earlier posterior" if name == "a0" else f"Earlier posterior, for {name}"
        annotate(notes={("borrowed", title): note})
    borrowing = note.borrowing_of(model)
    counted = [fit for source, fit in fits if borrowing.a0 is not None or borrowing.fixed[source]]
    for fit in counted:
        if fit.modes > 1:
            warn_accuracy(
                f"There are {fit.modes} separate modes in {fit.study}, and pm.sample may stay in "
                "one. Use report or sample_posterior, which weigh them all."
            )
    # `borrow` also takes models that no analysis can, such as one with a discrete parameter.
    with suppress(ValueError):
        if counted and _has_real_data(borrowing):
            for fit, found in note.measured(borrowing):
                for problem in fit.tail_problems(found):
                    warn_accuracy(problem)


def _has_real_data(borrowing: Borrowing) -> bool:
    """Outcomes that are all 0 are the placeholders of a design."""
    return any(part.data is None or value_of(part.data).any() for part in borrowing.parts)
