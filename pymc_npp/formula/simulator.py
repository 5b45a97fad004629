"""Draw planned trials, as each analysis sees them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.common import Array, listed
from pymc_npp.formula.cohort import Cohort
from pymc_npp.formula.families import Family, Gaussian
from pymc_npp.formula.frames import CURRENT, as_frame
from pymc_npp.formula.plan import Planned, assigned
from pymc_npp.formula.survival import Survival
from pymc_npp.formula.trial import Trial

Analysis = tuple[dict[str, Array], dict[str, float]]
OUTCOME, EVENT, PRESENT, OFFSET = (
    f"planned {n}" for n in ("outcome", "event", "presence", "offset")
)


class Block(NamedTuple):
    """Some columns of a cohort's arrays, and the variables whose product is their coefficient."""

    columns: Array
    factors: tuple[str, ...]
    data: str = ""  # the pm.Data that holds them, unless they are the intercept
    by_arm: str = ""  # the one that holds them under each arm, if they vary with both


class Seen(NamedTuple):
    """The patients of a trial under way."""

    matrices: Array
    arms: Array
    outcomes: Array
    events: Array
    at_risk: Array


@dataclass(frozen=True, eq=False)
class Simulator:
    plan: Planned
    family: Family
    cohort: Cohort
    labels: list[Any]
    ratio: Array  # in their order
    blocks: list[Block]
    extras: dict[str, str]  # the variable behind each of the family's
    read: Callable[[pd.DataFrame], Trial]  # a real trial, beside the history
    seen: Seen
    priors: Mapping[str, str | None]  # the defaults, in words

    @property
    def data(self) -> list[str]:
        return list(self.placeholders())

    @property
    def _is_survival(self) -> bool:
        return isinstance(self.family, Survival)

    def placeholders(self) -> dict[str, Array]:
        """The patients seen, and the others with no outcome."""
        size, seen = self.plan.size, self.seen
        rest = self.cohort.pool[:, np.arange(size - len(seen.arms)) % self.cohort.pool.shape[1]]
        data, rows, _ = self._covariates(rest)
        present = np.zeros(rows.shape[:2])
        outcomes, events = present + 1, present.copy()
        for values, known in ((present, 1), (outcomes, seen.outcomes), (events, seen.events)):
            values[: len(seen.arms), 0] = known
        if self._is_survival:
            return data | _censored(outcomes[:, 0], events[:, 0] > 0, present[:, 0] > 0)
        return data | {OUTCOME: outcomes.ravel(), PRESENT: present.ravel()}

    def _covariates(self, new: Array) -> tuple[dict[str, Array], Array, Array]:
        """Their pm.Data, their rows under their own arms, and those arms."""
        so_far = np.bincount(self.seen.arms, minlength=len(self.ratio))
        arms = np.r_[self.seen.arms, assigned(self.ratio, new.shape[1], so_far)]
        matrices = np.concatenate([self.seen.matrices, new], axis=1)
        rows = matrices[arms, np.arange(len(arms))]
        flat = rows.reshape(-1, rows.shape[2])
        data = {block.data: flat[:, block.columns] for block in self.blocks if block.data}
        data |= {b.by_arm: matrices[:, :, -1][..., b.columns] for b in self.blocks if b.by_arm}
        return data | ({OFFSET: flat[:, -1]} if self.cohort.parsed.offsets else {}), rows, arms

    def simulate(
        self, truth: Mapping[str, Array], rng: np.random.Generator, looks: Sequence[float]
    ) -> list[Analysis]:
        plan, already = self.plan, len(self.seen.arms)
        data, rows, _ = self._covariates(self.cohort.draw(plan.size - already, rng))
        coefficients = np.r_[np.zeros(rows.shape[2] - 1), 1]
        for block in self.blocks:
            first, *others = (truth[name] for name in block.factors)
            coefficients[block.columns] = np.ravel(first.T) * np.prod(others)
        extras = {key: truth[name] for key, name in self.extras.items()}
        drawn = self._events if self._is_survival else self._outcomes
        found = drawn(rows @ coefficients, extras, plan.counts_at(looks), rng)
        return [(data | own, tallies) for own, tallies in found]

    def _outcomes(
        self, eta: Array, extras: Any, counts: Sequence[int], rng: np.random.Generator
    ) -> list[Analysis]:
        """A look waits for its last patient's outcome, while others enter."""
        plan, already, visits = self.plan, len(self.seen.arms), eta.shape[1]
        outcomes = self.family.draw(eta, extras, rng).astype(float)
        stays = rng.random((plan.size, 1)) < (1 - plan.dropout) ** (
            np.arange(1, visits + 1) / visits
        )
        outcomes[:already, 0], stays[:already] = self.seen.outcomes, True
        entries, found = plan.entries(rng), []
        for count in counts:
            present = stays & (np.arange(plan.size) < count)[:, None]
            tallies = {"size": float(count)}
            if plan.accrual is not None:
                date = entries[count - 1] + (plan.follow_up or 0)
                tallies = {"size": float((entries <= date).sum()), "duration": date}
            if not isinstance(self.family, Gaussian):
                tallies["events"] = outcomes[present].sum()
            found.append(
                ({OUTCOME: (outcomes * present).ravel(), PRESENT: 1.0 * present.ravel()}, tallies)
            )
        return found

    def _events(
        self, eta: Array, extras: Any, counts: Sequence[int], rng: np.random.Generator
    ) -> list[Analysis]:
        """Under way, the calendar starts now, and those at risk go on from their time so far."""
        plan, seen, family = self.plan, self.seen, self.family
        assert isinstance(family, Survival)
        new = np.zeros(plan.size - len(seen.arms))
        so_far, is_open = np.r_[seen.outcomes, new], np.r_[seen.at_risk, new == 0]
        entries = np.r_[-seen.outcomes, plan.entries(rng, len(seen.arms))]
        times = family.time_after(
            so_far, rng.exponential(size=plan.size) / np.exp(eta[:, 0]), extras
        )
        lost = so_far + rng.exponential(size=plan.size) / (plan.dropout + 1e-300)
        is_event = np.where(is_open, times <= lost, np.r_[seen.events, new] > 0)
        times = np.where(is_open, np.minimum(times, lost), so_far)
        dates = entries + times
        event_dates = np.r_[np.sort(dates[is_event]), np.full(plan.size, np.inf)]
        # If the events run out, it ends when the last patient has left.
        end = dates.max()
        if plan.follow_up is not None:
            end = min(end, entries[is_open].max(initial=-np.inf) + plan.follow_up)
        found = []
        for count in counts:
            due = (
                event_dates[count - 1]
                if plan.events
                else entries[count - 1]
                if count < plan.size
                else end
            )
            date = max(min(due, end), 0.0)
            entered, events = entries <= date, is_event & (dates <= date)
            tallies = {"size": entered.sum(), "events": events.sum(), "duration": date}
            tallies |= {"short_of_events": due > date} if plan.events else {}
            found.append((_censored(np.minimum(times, date - entries), events, entered), tallies))
        return found

    def describe(self, looks: Sequence[float]) -> tuple[list[str], list[str]]:
        plan, counts = self.plan, self.plan.counts_at(looks)
        if (
            self._is_survival
            and looks
            and not plan.events
            and not (plan.accrual and plan.accrual[0][-1])
        ):
            raise ValueError(
                "These looks are shares of patients who all enter at once. Plan events=."
            )
        arms = (
            f", allocated {':'.join(f'{r:g}' for r in self.ratio)} to "
            f"{', '.join(map(str, self.labels))}"
        )
        texts = [f"The formula is {self.cohort.parsed.text}, as {self.family.words}."]
        texts.append(f"The trial enrols {plan.size} patients{arms * bool(self.labels)}.")
        if plan.accrual is not None:
            steps = [f"{n:.0f} by time {t:.4g}" for t, n in zip(*plan.accrual, strict=True)][1:]
            texts.append(f"They enter at random times, on average {', '.join(steps)}.")
        if self.cohort.pool.shape[1] > 1:
            source = "the history" if plan.covariates is None else "a given frame"
            source = "by a given function" if self.cohort.function else f"from {source}"
            texts.append(f"Each trial draws their covariates anew, {source}.")
        if plan.dropout:
            loss = (
                "at a hazard of {:g}"
                if self._is_survival
                else "at random, {:.1%} by the last visit"
            )
            texts.append(f"They drop out {loss.format(plan.dropout)}.")
        ends = [f"{plan.events} events"] * bool(plan.events)
        ends += [] if plan.follow_up is None else [f"time {plan.follow_up:g} after the last entry"]
        last = " or ".join(ends) + ", whichever comes first" * (len(ends) > 1)
        texts += [f"It ends at {last}."] * bool(ends)
        defaults = [f"{name} is {words}" for name, words in self.priors.items() if words]
        texts += [f"Before any borrowing, {'; '.join(defaults)}."] * bool(defaults)
        unit = (
            "events"
            if plan.events
            else "patients entered"
            if self._is_survival
            else "patients followed up"
        )
        timings = [f"at {count} {unit}" for count in counts]
        return texts, [*timings[:-1], f"at {last}"] if self._is_survival else timings

    def under_way(self, seen: Any, at_risk: Any) -> tuple[dict[str, Array], "Simulator"]:
        frame = as_frame(seen, "the patients seen")
        if self.cohort.pool.shape[2] > 1:
            raise ValueError("Repeated measures cannot be continued. Write the model in PyMC.")
        if len(frame) > self.plan.size:
            raise ValueError(f"{len(frame)} patients were seen, but {self.plan.size} are planned.")
        trial = self.read(frame)
        data = trial.data.iloc[trial.rows_of(CURRENT)]
        if "n" in data and (data["n"] != 1).any():
            raise ValueError("Give the patients seen one row each.")
        arms = np.zeros(len(data), dtype=int)
        if trial.treatment is not None:
            places = (
                range(2)
                if len(trial.arms) == len(self.labels) == 2
                else pd.Index(self.labels).get_indexer(trial.arms)
            )
            if min(places) < 0:
                raise ValueError(
                    f"The arms seen are {listed(trial.arms)}, but the plan has "
                    f"{listed(self.labels)}."
                )
            arms = np.array(places)[trial.table[trial.treatment].cat.codes[data.index]]
        events = data["event"].to_numpy() if "event" in data else np.ones(len(data))
        flags = np.asarray(
            frame.get(at_risk) if isinstance(at_risk, str) else True if at_risk is None else at_risk
        )
        if flags.shape not in ((), (len(frame),)) or not np.isin(flags, [0, 1]).all():
            raise ValueError(
                "at_risk must be True or False for each patient seen, or such a column."
            )
        is_open = np.broadcast_to(flags, len(frame))[data.index].astype(bool) & (events == 0)
        matrices = self.cohort.expanded(
            self.cohort.cleaned(frame.iloc[data.index], "the patients seen")
        )
        continued = replace(self, seen=Seen(matrices, arms, data["y"].to_numpy(), events, is_open))
        return continued.placeholders(), continued


def _censored(times: Array, events: Array, entered: Array) -> dict[str, Array]:
    """A patient with no time at risk gets a time of 1, which has a logarithm, and no weight."""
    present = entered & ((times > 0) | events)
    return {OUTCOME: np.where(present, times, 1.0), EVENT: 1.0 * events, PRESENT: 1.0 * present}
