"""A discount: all that the rest of the package may ask about a0.

The class here is a fixed a0. Each other kind is a subclass in one file of `discounts`.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.normalizer.fitted import Normalizer

Labels = tuple[Hashable, ...] | None  # None for one source
# It takes a generator, a count, and perhaps a rough log evidence as a function of a0. It returns
# nodes of the prior of a0, placed so that they also serve its posterior.
Integrator = Callable[[np.random.Generator, int, Callable[[Array], Array] | None], Nodes]


class Evidence(NamedTuple):
    """What a rule may see when it chooses a0.

    A rule that `needs_c` gets draws for several data sets. Any other gets the p-values.
    """

    p_values: Callable[[], Sequence[float]] = list  # of each source's conflict check
    log_weights: Array = np.empty(0)  # (set, draw), for the posterior without borrowing
    log_likelihood: Array = np.empty(0)  # (set, source, draw)


@dataclass(eq=False, kw_only=True)
class Discount:
    labels: Labels = None
    values: Array | None = None  # for each source, once a0 is known
    normalizer: Normalizer | None = None
    # Why the model may not be used yet, while its historical terms are only partly written.
    incomplete: str | None = None
    ordered: bool = False  # whether a0 rises from the first source to the last

    is_random: ClassVar[bool] = False  # whether the model has a0 as a variable, and divides by C
    is_from_data: ClassVar[bool] = False  # whether each data set gets a fixed a0 from `choose`
    needs_c: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.labels is None else (len(self.labels),)

    @property
    def sources(self) -> int:
        return len(self.labels) if self.labels else 1

    @property
    def columns(self) -> list[str]:
        """What tables call each source's a0."""
        return [f"a0[{label}]" for label in self.labels] if self.labels else ["a0"]

    def for_sources(self, labels: Labels) -> Self:
        return replace(self, labels=labels)

    def least_a0_min(self, improper: Sequence[str]) -> float:
        """The default a0_min, if these parameters have improper priors."""
        return 0.0

    def above(self, a0_min: float) -> Self:
        """Keep a0 within the range that C will cover, or raise. This comes before C is fitted."""
        return self

    def names(self, name: str) -> list[str]:
        """The names of the variables that it may add to a model, with a0 first."""
        return [name] if self.is_random else []

    def write(self, model: Model, name: str, log_likelihoods: Graph) -> tuple[Graph, Graph | None]:
        """Add a0 to a model. Also return the history's log density, unless that is a0 @ l."""
        return np.reshape(self._known, self.shape), None

    def choose(self, evidence: Evidence) -> Array:
        """Choose an a0 for each source. From draws, choose a row of them for each data set."""
        return self._known

    def integrator(self) -> Integrator:
        return lambda *_: Nodes.exact(self._known[None], np.zeros(1))

    def anchors(self, prior: Nodes) -> list[Array]:
        """Fixed a0 whose posteriors may lie apart, and span all the others. Empty for one mode."""
        return []

    def density(self, a0: Array) -> Array | None:
        """Each source's prior on a rising grid, before any ordering; None if it has no density."""
        return None

    def mean(self, prior: Nodes) -> Array:
        return prior.mean

    @property
    def weights(self) -> Array | None:
        """For a robust mixture, the prior weight of each source that has one, and else NaN."""
        return None

    def with_weights(self, weights: Array) -> Self:
        return self

    def describe(self) -> list[str]:
        """Each source's a0 in words."""
        return [f"fixed at {value:.4g}" for value in self._known]

    def identity(self) -> list[Any]:
        """Numbers, words and functions that tell it from any other, exactly."""
        return [*self._known.tolist()]

    @property
    def _known(self) -> Array:
        assert self.values is not None
        return self.values
