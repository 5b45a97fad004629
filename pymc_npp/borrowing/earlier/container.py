"""Take the posterior out of an ArviZ container."""

import math
from typing import Any

import pandas as pd
import xarray as xr

from pymc_npp.basics.arguments import listed

_MOST_DRAWS = 10_000_000
_MOST_NUMBERS_FITTED = 1_000_000  # draws times parameters; further draws are thinned away
_ALWAYS_FITTED = 20_000  # draws


def read_posterior(draws: Any) -> xr.Dataset:
    """A Dataset with the dimensions `chain` and `draw`. It shares the container's arrays."""
    posterior = _dataset(draws)
    if "draw" not in posterior.dims and "sample" in posterior.dims:
        posterior = _unstacked(posterior)
    if "draw" not in posterior.dims:
        raise ValueError(
            f"The earlier draws have the dimensions {listed(posterior.dims)}, and none named "
            "'draw'. Pass what pm.sample returned, or name its dimensions 'chain' and 'draw'."
        )
    if "chain" not in posterior.dims:
        posterior = posterior.expand_dims("chain")
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    if count > _MOST_DRAWS:
        raise ValueError(
            f"earlier takes at most {_MOST_DRAWS:,} draws, not {count:,}. Thin them, as with "
            "posterior.isel(draw=slice(None, None, 100))."
        )
    return posterior.copy(deep=False)


def _dataset(draws: Any) -> xr.Dataset:
    if isinstance(draws, xr.Dataset):
        return draws
    if isinstance(draws, xr.DataArray) and draws.name is not None:
        return draws.to_dataset()
    if isinstance(draws, xr.DataTree):
        groups = list(draws.children)
        if not groups:
            return draws.to_dataset()
    elif type(draws).__name__ == "InferenceData":  # ArviZ 1 has no such class to compare with
        groups = list(draws.groups())
    else:
        raise TypeError(
            "earlier takes what pm.sample returned, or its posterior as an xarray Dataset, not "
            f"{type(draws).__name__}. For arrays, use arviz.from_dict; for a file, "
            "arviz.from_netcdf."
        )
    if "posterior" not in groups:
        raise ValueError(
            f"The earlier fit has no group 'posterior', only {listed(groups)}. Pass what pm.sample "
            "returned, or the group that holds the draws."
        )
    return _dataset(draws["posterior"])


def _unstacked(posterior: xr.Dataset) -> xr.Dataset:
    """Undo `arviz.extract`. If it took only some draws, they count as one chain."""
    index = posterior.indexes.get("sample")
    if isinstance(index, pd.MultiIndex) and set(index.names) == {"chain", "draw"}:
        if index.is_unique and len(index) == math.prod(index.remove_unused_levels().levshape):
            return posterior.unstack("sample")
        posterior = posterior.sortby("sample")
    plain = posterior.drop_vars(["sample", "chain", "draw"], errors="ignore")
    return plain.rename(sample="draw")


def read_names(var_names: Any, posterior: xr.Dataset) -> tuple[str, ...] | None:
    if var_names is None:
        return None
    names = list(var_names) if pd.api.types.is_list_like(var_names) else [var_names]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError("var_names must be a name or a list of names, such as ['mu', 'sigma'].")
    if unknown := [name for name in names if name not in posterior.data_vars]:
        raise ValueError(
            f"The earlier draws have no {listed(unknown)}. Choose var_names from: "
            f"{listed(posterior.data_vars, 40)}."
        )
    return tuple(dict.fromkeys(names))


def thinned(posterior: xr.Dataset, parameters: int) -> xr.Dataset:
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    stride = math.ceil(count / max(_MOST_NUMBERS_FITTED // parameters, _ALWAYS_FITTED))
    return posterior.isel(draw=slice(None, None, stride))
