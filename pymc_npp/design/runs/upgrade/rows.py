"""Turn the saved trials of an old version into rows of today."""

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.records import Route, has_claims, record_type, trial_type

# The codes of the routes in versions 2 to 4. A trial of low rank was reweighted, as by a pool.
_LOW_RANK, _POOL, _OWN_POOL, _NUTS = range(4)
_ROUTES = {_LOW_RANK: Route.POOL, _POOL: Route.POOL, _OWN_POOL: Route.OWN_POOL, _NUTS: Route.NUTS}
# The mean of each source's a0 follows these.
_COLUMNS_OF_VERSION_1 = ("success", "reweighted", "truth", "estimate", "lower", "upper")


def widened(table: Array) -> Array:
    """From the rows of version 1, with one analysis at one stage, to those of version 2.

    What version 1 did not keep is NaN. Nor did it say how a trial was reweighted.
    """
    columns = dict(zip(_COLUMNS_OF_VERSION_1, table.T, strict=False))
    a0 = table[:, len(_COLUMNS_OF_VERSION_1) :]
    rows = np.full(len(table), np.nan, trial_type(record_type(a0.shape[1]), 1, 1, 0))
    rows["truth"] = columns["truth"]
    records = rows["records"][:, 0, 0]
    for name in ("success", "estimate", "lower", "upper"):
        records[name] = columns[name]
    records["a0"] = a0
    records["futility"][~np.isnan(columns["success"])] = 0
    records["route"][columns["reweighted"] == 1] = _POOL
    records["route"][columns["reweighted"] == 0] = _NUTS
    return rows


def with_present_routes(old: Array) -> Array:
    """From the rows of versions 2 to 4, which differ from today's only in the codes of routes."""
    rows = old.copy()
    records = rows["records"]
    _recode(records["route"])
    if has_claims(records.dtype):
        _recode(records["claims"]["route"])
    return rows


def _recode(routes: Array) -> None:
    """In place. An analysis that failed, or never took place, keeps its NaN."""
    codes = routes.copy()
    for code, route in _ROUTES.items():
        routes[codes == code] = route
