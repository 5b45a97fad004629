"""Every private name of another library that this package uses."""

from collections.abc import Hashable, Sequence
from importlib import import_module
from typing import Any

from pymc_npp.basics.versions import package_versions

_TESTED = "PyMC 5.28, 6.3 and 6.5, with nutpie 0.16"


def require(owner: Any, name: str) -> Any:
    """Fetch an attribute of an object, or of a module given by its name."""
    try:
        return getattr(import_module(owner) if isinstance(owner, str) else owner, name)
    except (ImportError, AttributeError) as error:
        where = owner if isinstance(owner, str) else type(owner).__name__
        found = package_versions()
        raise ImportError(
            f"pymc_npp needs {where}.{name}, which PyMC {found['pymc']} with nutpie "
            f"{found['nutpie']} does not have. It is tested on {_TESTED}: install one of those, "
            "or upgrade pymc_npp."
        ) from error


logprob_rules = require("pymc.logprob.abstract", "_logprob")
support_point_rules = require("pymc.distributions.distribution", "_support_point")
default_transform = require("pymc.distributions.transforms", "_default_transform")
nutpie_model = require("nutpie.compiled_pyfunc", "from_pyfunc")


def set_dimension(model: Any, dim: str, labels: Sequence[Hashable] | None, length: Any) -> None:
    """Unlike `add_coord`, keep the very graph that gives the length."""
    require(model, "_coords")[dim] = labels
    require(model, "_dim_lengths")[dim] = length
