"""An a0 whose prior has point masses: a robust mixture, or fixed for some sources only.

NUTS cannot move between points, so the model sums over them. A uniform variable then picks one for
each draw, with its probability given the parameters.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import special, stats

from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.discounts.integration import ContinuousPrior, OnArrays, PartlyContinuous
from pymc_npp.discounts.prior import Prior, is_prior
from pymc_npp.model.reading.discount import Discount, Integrator, Labels
from pymc_npp.model.writing.discounted import source_dim
from pymc_npp.normalizer.fitted import unguarded_expression

_MOST_SWITCHES = 10  # sources with a vague part: each doubles the terms of the sum
_FEWEST_NODES = 32  # of a continuous prior, for each set of informative sources


def robust(weight: float, *, informative: Any = 1.0, vague: float = 0.0) -> Discount:
    """The robust mixture of Schmidli et al. (2014), as an a0 that takes one of two values.

    Parameters
    ----------
    weight : float
        The prior probability that a source has the discount `informative`. Sources are independent.
        RBesT's `robustify` weighs the vague part instead: its ``weight=0.2`` is ``robust(0.8)``.
    informative : float or distribution
        A distribution is made with ``.dist()``.
    vague : float
        The discount otherwise. At 0 that part is the initial prior, and a very wide one then drives
        the posterior weight to 1 whatever the conflict. ``1 / n0`` is worth one patient.

    Returns
    -------
    Discount

    Examples
    --------
    >>> <model>
    >>> mixed = npp.borrow(model, "pilot", a0=npp.discounts.robust(0.8))
    """
    weight = number_between("weight", weight, 0, 1, "[]")
    vague = number_between("vague", vague, 0, 1, "[]")
    return Mixture.of([(weight, informative, vague)], None)


def spanning(low: Array, high: Array, is_continuous: bool) -> list[Array]:
    """Values of a0 that borrow from no source, from each alone, from all, and perhaps a little."""
    alone = [np.where(flags, high, low) for flags in np.eye(len(low), dtype=bool)]
    middle = [low + 0.2 * (high - low)] if is_continuous else []
    return list(np.unique([low, *middle, *alone, high], axis=0))


@dataclass(eq=False, kw_only=True)
class Mixture(Discount):
    """Each source's a0 is `informative` with the chance in `chances`, and otherwise `vague`."""

    # Each source's chance, informative a0 and vague a0, as the user gave them.
    entries: Sequence[tuple[float, Any, float]]
    chances: Array
    informative: Array  # NaN where it is random
    vague: Array  # NaN where there is no such part
    random: Prior | None

    is_random = needs_c = True

    @classmethod
    def of(cls, entries: Sequence[tuple[float, Any, float]], labels: Labels) -> Self:
        chances, given, vague = zip(*entries, strict=True)
        count = np.isfinite(vague).sum()
        if count > _MOST_SWITCHES:
            raise ValueError(
                f"A robust mixture takes at most {_MOST_SWITCHES} sources, not {count}. Merge "
                "similar studies into one source, as a list."
            )
        numbers = [np.nan if is_prior(v) else number_between("a0", v, 0, 1, "[]") for v in given]
        priors = [value if is_prior(value) else None for value in given]
        is_shared = all(prior is priors[0] for prior in priors)
        random = Prior(labels=labels, given=priors[0] if is_shared else priors)
        return cls(
            labels=labels,
            entries=entries,
            chances=np.array(chances),
            informative=np.array(numbers),
            vague=np.array(vague),
            random=random if any(map(is_prior, given)) else None,
        )

    @classmethod
    def joining(cls, given: Sequence[Any], labels: Labels) -> Self:
        """From a number, a prior or a robust mixture for each source."""
        if any(isinstance(each, Discount) and not isinstance(each, Mixture) for each in given):
            raise ValueError(
                "An a0 that comes from the data applies to all sources. Pass it alone."
            )
        if len(given) != len(labels or [None]):
            raise ValueError(f"a0 has {len(given)} entries. Give one for each labelled source.")
        parts = [v.entries[0] if isinstance(v, Mixture) else (1.0, v, np.nan) for v in given]
        return cls.of(parts, labels)

    def for_sources(self, labels: Labels) -> Self:
        return self.joining([self] * len(labels or [None]), labels)

    @property
    def weights(self) -> Array | None:
        is_robust = ~np.isnan(self.vague)
        return np.where(is_robust, self.chances, np.nan) if is_robust.any() else None

    def with_weights(self, weights: Array) -> Self:
        return replace(self, chances=np.nan_to_num(weights, nan=1))

    @property
    def _lowest(self) -> float:
        return float(np.nanmin([1, *self.informative, *self.vague]))

    def least_a0_min(self, improper: Sequence[str]) -> float:
        if improper and self._lowest == 0:
            raise ValueError(
                f"The prior of {listed(improper)} is improper, so a mixture has no meaning with an "
                "a0 of 0 in it. Pass a small one, such as vague=1 / n0, or use a proper prior."
            )
        return min(self._lowest, 0.5) if improper else 0.0

    def above(self, a0_min: float) -> Self:
        if self._lowest < a0_min:
            raise ValueError(
                f"a0 takes the value {self._lowest:g}, below a0_min = {a0_min:g}. Lower a0_min."
            )
        return replace(self, random=self.random.above(a0_min) if self.random else None)

    def _choices(self) -> tuple[Array, Array]:
        """A row of flags for each possible set of informative sources, and each row's log prior."""
        options = [(True,) if np.isnan(vague) else (True, False) for vague in self.vague]
        choices = np.array(list(itertools.product(*options)))
        chances = np.where(choices, self.chances, 1 - self.chances).prod(axis=1)
        return choices[chances > 0], np.log(chances[chances > 0])

    def names(self, name: str) -> list[str]:
        return [name, f"{name}_uniform", f"{name}_informative"]

    def write(self, model: Model, name: str, log_likelihoods: Graph) -> tuple[Graph, Graph]:
        assert self.normalizer is not None
        choices, log_prior = self._choices()
        vague = np.nan_to_num(self.vague)
        dims = (source_dim(model, name, self.labels),) if self.labels else None
        # `a0` has a row for each choice, and a column for each source.
        if self.random is None:
            fixed = np.where(choices, self.informative, vague)
            a0, log_c = pt.constant(fixed), self.normalizer.curve.log_c(fixed)
        else:
            random = self.random.register(model, f"{name}_informative", dims)
            given = pt.switch(np.isnan(self.informative), random, np.nan_to_num(self.informative))
            a0 = pt.switch(choices, given, vague)
            log_c = unguarded_expression(self.normalizer, a0 if self.labels else a0[:, 0])
        history = pt.switch(pt.eq(a0, 0), 0, a0 * log_likelihoods).sum(axis=1)
        exponents = log_prior - log_c + history
        top = disconnected_grad(exponents.max())
        shares = pt.exp(exponents - top)
        chosen = a0[0]
        with model:
            if len(choices) > 1:
                level = pm.Uniform(f"{name}_uniform")
                # The first choice at which the cumulative share reaches the uniform level.
                is_passed = pt.cumsum(shares)[:-1] < level * shares.sum()
                chosen = a0[is_passed.sum()]
            drawn = pm.Deterministic(name, chosen if dims else chosen[0], dims=dims)
        return drawn, top + pt.log(shares.sum())

    def integrator(self) -> Integrator:
        choices, log_chances = self._choices()
        is_random = np.isnan(self.informative)
        known = Nodes.exact(self.informative[None], np.zeros(1))
        continuous = self.random.integrator() if self.random else None
        # A source with no vague part can give way to a conflict only through its random a0.
        must_reach_conflict = bool((is_random & choices.all(axis=0)).any())

        def draw(rng: np.random.Generator, size: int, guide: OnArrays | None) -> Nodes:
            """The random a0, with weights that sum to 1 as nearly as they can."""
            if continuous is None:
                return known
            count = max(8 * size // len(choices), _FEWEST_NODES)
            if guide is None or not must_reach_conflict:
                drawn = continuous(rng, size, None).thinned(count, rng)
                return drawn.tilted(np.array(-drawn.log_total))

            def at_extremes(random: Array) -> Array:
                """With every source informative, or with as few as may be."""
                return np.logaddexp(*(guide(self._chosen(choices[k], random)) for k in (0, -1)))

            drawn = continuous(rng, size, at_extremes)
            drawn = drawn.tilted(at_extremes(drawn.values)).thinned(count, rng)
            return drawn.tilted(-at_extremes(drawn.values))

        def nodes(rng: np.random.Generator, size: int, guide: OnArrays | None) -> Nodes:
            drawn = draw(rng, size, guide)
            parts = []  # the fields of `Nodes`, for each choice
            for choice, log_chance in zip(choices, log_chances, strict=True):
                part = drawn if (choice & is_random).any() else known
                values, flags = np.broadcast_arrays(self._chosen(choice, part.values), choice)
                parts.append((values, part.log_weights + log_chance, part.replicates, flags))
            return Nodes(*map(np.concatenate, zip(*parts, strict=True)))

        if continuous is None or not must_reach_conflict:
            return nodes
        return PartlyContinuous(nodes, self._with_switches(continuous))

    def _chosen(self, is_informative: Array, random: Array) -> Array:
        """Each source's a0, from its part and from values of the random ones."""
        informative = np.where(np.isnan(self.informative), random, self.informative)
        return np.where(is_informative, informative, self.vague)

    def _with_switches(self, continuous: ContinuousPrior) -> ContinuousPrior:
        """Add a logistic coordinate for each source that has two parts, which chooses its part."""
        count, switched = self.sources, np.flatnonzero(~np.isnan(self.vague))
        # Without its prior and its normalizer, it is light enough to send to a worker.
        plain = replace(self, entries=(), random=None, normalizer=None)

        def log_prior(points: Array) -> Array:
            of_switches = stats.logistic.logpdf(points[:, count:]).sum(axis=1)
            return continuous.log_prior(points[:, :count]) + of_switches

        def to_a0(points: Array) -> Array:
            is_informative = np.ones((len(points), count), dtype=bool)
            is_informative[:, switched] = points[:, count:] > -special.logit(
                plain.chances[switched]
            )
            return plain._chosen(is_informative, continuous.to_a0(points[:, :count]))

        return ContinuousPrior(log_prior, to_a0, np.r_[continuous.start, np.zeros(len(switched))])

    def _high(self, prior: Nodes) -> Array:
        """The mean of each source's informative part."""
        weights = prior.weights[:, None] * prior.informative + 1e-300
        means = np.average(prior.values, 0, weights)
        if self.random is not None:
            # `mean` tries quadrature. Where that fails, it returns the means that it is given.
            means = self.random.mean(Nodes.exact(means[None], np.zeros(1)))
        return np.where(np.isnan(self.informative), means, self.informative)

    def mean(self, prior: Nodes) -> Array:
        low = np.nan_to_num(self.vague)
        return low + self.chances * (self._high(prior) - low)

    def anchors(self, prior: Nodes) -> list[Array]:
        if self.weights is None:
            return []
        high = self._high(prior)
        low = np.where(np.isnan(self.vague), high, self.vague)
        return spanning(low, high, is_continuous=self.random is not None)

    def describe(self) -> list[str]:
        priors = self.random.describe() if self.random else []
        texts = []
        for k, (value, chance) in enumerate(zip(self.informative, self.chances, strict=True)):
            text = priors[k] if np.isnan(value) else f"fixed at {value:g}"
            if not np.isnan(self.vague[k]):
                text = (
                    f"informative ({text}) with probability {chance:g}, and vague (fixed at "
                    f"{self.vague[k]:g}) with probability {1 - chance:g}"
                )
            texts.append(text)
        return texts

    def identity(self) -> list[Any]:
        numbers = np.nan_to_num([self.chances, self.informative, self.vague], nan=-1)
        return [*numbers.ravel().tolist(), *(self.random.identity() if self.random else ())]
