"""Make the variables of a formula model, each with the user's prior or a default, in words too.

A default is written for a standard variable, so that no unit of the data upsets a sampler.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph

_DEGREES_OF_FREEDOM = 3  # of a default with heavy tails


class PriorScale(NamedTuple):
    """Where a family's linear predictor lies. The widths of its priors are in this `unit`."""

    center: float = 0.0
    unit: float = 1.0
    intercept_width: float = 5.0
    covariate_width: float = 5.0
    effect_width: float = 5.0  # of the terms that have the treatment
    has_heavy_tails: bool = False


# For the log of a rate, whose unit of time nothing tells.
ANY_RATE = PriorScale(intercept_width=20.0)


class DefaultPrior(NamedTuple):
    """A coefficient plus `beside` is `center`, plus `unit` times a variable of this `width`."""

    width: float
    center: float = 0.0
    unit: Array | float = 1.0
    beside: Graph | None = None
    meaning: str = ""  # of that sum
    has_heavy_tails: bool = False
    widening: Graph | None = None  # a parameter's factor on the width

    def words(self) -> str:
        numbers = f"{numbers_text(self.center)}, {numbers_text(self.width * np.asarray(self.unit))}"
        text = f"Normal({numbers})"
        if self.has_heavy_tails:
            text = f"Student-t({numbers}) with {_DEGREES_OF_FREEDOM} degrees of freedom"
        if self.widening is not None:
            text += ", and wider as sigma grows"
        return text + self.meaning


def numbers_text(values: Any) -> str:
    texts = [f"{value + 0:.4g}" for value in np.ravel(values)]
    return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"


class Priors:
    """Makes variables in the model that is open. `words` then has each one's prior."""

    def __init__(self, given: Any, aliases: Mapping[str, str], reserved: Sequence[str]) -> None:
        """`aliases` lead from every name that a user may give to the parameter's own key."""
        self._aliases = {name.replace(" ", ""): key for name, key in aliases.items()}
        self._reserved = set(reserved)
        self._for_all: Graph | None = None
        self._by_key: dict[str, Graph] = {}
        if isinstance(given, Mapping):
            self._by_key = {self.key_of(k, "priors"): _unnamed(v) for k, v in given.items()}
        elif given is not None:
            self._for_all = _unnamed(given)
        self.words: dict[str, Any] = {}  # None for the user's own
        self.titles: dict[str, str] = {}  # for a reader, where the name is one of ours

    def key_of(self, name: str, option: str) -> str:
        if (found := self._aliases.get(str(name).replace(" ", ""))) is None:
            raise ValueError(
                f"{option} names {name!r}, which this model lacks. Choose from: "
                f"{listed(dict.fromkeys(self._aliases.values()), 40)}."
            )
        return found

    def unused(self, stem: str, is_ours: bool = True) -> str:
        """A name for a variable or a dim. PyMC gives some characters a meaning."""
        model = pm.modelcontext(None)
        taken = {*model.named_vars, *model.coords, *(() if is_ours else self._reserved)}
        name = stem.replace("/", " over ").replace("::", ":").strip(":")
        while name in taken:
            name += "_"
        return name

    def beside_terms(self, stem: str) -> str:
        """An unused name that gives way to the user's terms, even those yet to be made."""
        while stem in self._aliases.values():
            stem += "_"
        return self.unused(stem)

    def dim(self, stem: str, labels: Sequence[Any]) -> str:
        model = pm.modelcontext(None)
        for name, values in model.coords.items():
            if name.rstrip("_") == stem and values == tuple(labels):
                return str(name)
        model.add_coord(name := self.unused(stem, is_ours=False), labels)
        return name

    def given(self, key: str, is_coefficient: bool = False) -> Graph | None:
        return self._by_key.get(key, self._for_all if is_coefficient else None)

    def variable(self, dist: Graph, name: str, dims: tuple[str, ...] = ()) -> Graph:
        model = pm.modelcontext(None)
        shape = tuple(len(model.coords[dim]) for dim in dims)
        if dist.ndim and dist.type.shape != shape:
            raise ValueError(
                f"The prior of {name!r} has shape {dist.type.shape}. Give one number, or "
                f"the shape {shape}."
            )
        self.words.setdefault(name, None)
        return model.register_rv(change_dist_size(dist, shape), name, dims=dims or None)

    def coefficient(self, prior: Graph | DefaultPrior, name: str, dims: tuple[str, ...]) -> Graph:
        if not isinstance(prior, DefaultPrior):
            return self.variable(prior, name, dims)
        self.words[name] = prior.words()
        is_standard = prior.beside is None and prior.center == 0 and np.all(prior.unit == 1)
        own_name = name if is_standard else self.unused(f"{name}_standard")
        width = prior.width if prior.widening is None else prior.width * prior.widening
        if prior.has_heavy_tails:
            standard = pm.StudentT(own_name, nu=_DEGREES_OF_FREEDOM, sigma=width, dims=dims or None)
        else:
            standard = pm.Normal(own_name, 0, width, dims=dims or None)
        if is_standard:
            return standard
        value = np.float64(prior.center) + standard * np.asarray(prior.unit, dtype=float)
        if prior.beside is not None:
            value -= prior.beside
        return pm.Deterministic(name, value, dims=dims or None)

    def positive_distribution(
        self, key: str, name: str, median: float, log_sd: float, sigma: Graph | None = None
    ) -> Graph:
        """By default it is log-normal, with its median in units of any `sigma`."""
        if (dist := self.given(key)) is not None:
            return require_positive(dist, name)
        middle = f"{median:.4g}" if sigma is None else f"{median:.4g} times sigma"
        self.words[name] = f"log-normal, with median {middle} and sd {log_sd:g} on the log scale"
        return pm.LogNormal.dist(
            np.log(median) if sigma is None else pt.log(median * sigma), log_sd
        )

    def positive(
        self,
        key: str,
        name: str,
        median: float,
        log_sd: float,
        sigma: Graph | None = None,
        dims: tuple[str, ...] = (),
    ) -> Graph:
        distribution = self.positive_distribution(key, name, median, log_sd, sigma)
        return self.variable(distribution, name, dims)


def require_positive(dist: Any, name: str) -> Graph:
    if np.exp(pm.logp(_unnamed(dist), pt.constant(-1e-9)).eval(mode="FAST_COMPILE")).any():
        raise ValueError(
            f"The prior of {name!r} must keep it positive, as pm.HalfNormal.dist does."
        )
    return dist


def _unnamed(dist: Any) -> Graph:
    if not hasattr(getattr(getattr(dist, "owner", None), "op", None), "ndim_supp") or dist.name:
        raise TypeError(
            f"A prior must be made with .dist(), as pm.Normal.dist(0, 10) is, not {dist!r}."
        )
    return dist
