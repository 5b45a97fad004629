"""The parameters of a formula model, each with the user's prior or a default, in words too.

A default is written for a standard variable, so that no unit of the data upsets a sampler.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pymc_npp.common import Array, listed

Graph = Any


def numbers_text(values: Any) -> str:
    texts = [f"{value + 0:.4g}" for value in np.ravel(values)]
    return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"


class Priors:
    """Makes variables in the model that is open. `words` then has each one's prior."""

    def __init__(self, given: Any, aliases: Mapping[str, str], reserved: Sequence[str]) -> None:
        """`aliases` lead from every name that a user may give to the variable's own."""
        self.aliases, self._reserved = aliases, set(reserved)
        self._for_all, self._by_name = None, {}
        if isinstance(given, Mapping):
            self._by_name = {self.known(name, "priors"): dist for name, dist in given.items()}
        else:
            self._for_all = given
        for dist in [*self._by_name.values(), *([] if self._for_all is None else [given])]:
            if (
                not hasattr(getattr(getattr(dist, "owner", None), "op", None), "ndim_supp")
                or dist.name
            ):
                raise TypeError(
                    f"A prior must be made with .dist(), as pm.Normal.dist(0, 10) is, not {dist!r}."
                )
        self.words: dict[str, str | None] = {}  # None for the user's own

    def known(self, name: str, option: str) -> str:
        if (found := self.aliases.get(str(name).replace(" ", ""))) is None:
            raise ValueError(
                f"{option} names {name!r}, which this model lacks. Choose from: "
                f"{listed(dict.fromkeys(self.aliases.values()), 40)}."
            )
        return found

    def unused(self, stem: str, is_ours: bool = True) -> str:
        """A name for a variable or a dim. PyMC gives some characters a meaning."""
        model, name = (
            pm.modelcontext(None),
            stem.replace("/", " over ").replace("::", ":").strip(":"),
        )
        while (
            name in model.named_vars
            or name in model.coords
            or (not is_ours and name in self._reserved)
        ):
            name += "_"
        return name

    def dim(self, stem: str, labels: Sequence[Any]) -> str:
        model = pm.modelcontext(None)
        for name, values in model.coords.items():
            if name.rstrip("_") == stem and values == tuple(labels):
                return str(name)
        model.add_coord(name := self.unused(stem, is_ours=False), labels)
        return name

    def given(self, key: str, is_coefficient: bool = False) -> Graph | None:
        return self._by_name.get(key, self._for_all if is_coefficient else None)

    def _own(self, dist: Graph, name: str, dims: tuple[str, ...]) -> Graph:
        model = pm.modelcontext(None)
        shape = tuple(len(model.coords[dim]) for dim in dims)
        if dist.ndim and dist.type.shape != shape:
            raise ValueError(
                f"The prior of {name!r} has shape {dist.type.shape}. Give one number, or "
                f"the shape {shape}."
            )
        self.words[name] = None
        return model.register_rv(change_dist_size(dist, shape), name, dims=dims or None)

    def coefficient(
        self,
        key: str,
        name: str,
        dims: tuple[str, ...],
        center: float,
        unit: Array | float,
        width: float,
        less: Graph = None,
        meaning: str = "",
    ) -> Graph:
        """By default, it plus `less` is Normal(center, width * unit)."""
        if (dist := self.given(key, is_coefficient=True)) is not None:
            return self._own(dist, name, dims)
        self.words[name] = (
            f"Normal({numbers_text(center)}, {numbers_text(width * np.asarray(unit))}){meaning}"
        )
        if less is None and center == 0 and np.all(unit == 1):
            return pm.Normal(name, 0, width, dims=dims or None)
        standard = pm.Normal(self.unused(f"{name}_standard"), 0, width, dims=dims or None)
        value = np.float64(center) + standard * np.asarray(unit, dtype=float)
        return pm.Deterministic(name, value if less is None else value - less, dims=dims or None)

    def positive(
        self,
        key: str,
        name: str,
        median: float,
        log_sd: float,
        sigma: Graph = None,
        make: Callable[[Graph], Graph] | None = None,
    ) -> Graph:
        """By default it is log-normal, with its median in units of any `sigma`."""
        dist = self.given(key)
        if (
            dist is not None
            and np.exp(pm.logp(dist, pt.constant(-1e-9)).eval(mode="FAST_COMPILE")).any()
        ):
            raise ValueError(
                f"The prior of {name!r} must keep it positive, as pm.HalfNormal.dist does."
            )
        center = np.log(median) if sigma is None else pt.log(median * sigma.ravel()[0])
        prior = pm.LogNormal.dist(center, log_sd) if dist is None else dist
        result = self._own(prior, name, ()) if make is None else make(prior)
        if dist is None:
            middle = f"{median:.4g}" + " times sigma" * (sigma is not None)
            self.words[name] = (
                f"log-normal, with median {middle} and sd {log_sd:g} on the log scale"
            )
        return result
