"""The records of analyses. The public classes that extend them document the fields."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pymc_npp.basics.types import Array
from pymc_npp.results.a0_densities import A0Densities
from pymc_npp.results.cross_check import CrossCheck
from pymc_npp.results.description import ModelDescription
from pymc_npp.results.mixture import ConjugateMixture


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityRecord:
    table: pd.DataFrame
    over: str  # the setting that moves, which is the table's first column
    quantity: str
    claim: str | None
    threshold: float
    interval: float
    source: Hashable | None  # the one that moves; None if all do
    labels: tuple[Hashable, ...] | None
    a0_densities: A0Densities | None  # None over a pm.Data
    held: dict[Hashable, float] = field(default_factory=dict)
    conclusion: str = ""
    tipping_points: tuple[float, ...] | None = None
    tipping_mcse: tuple[float, ...] | None = None
    holds_at_first: bool = False  # whether the criterion is met at the lowest value
    surface: pd.DataFrame | None = None
    problems: tuple[str, ...] = ()
    point_estimate: str = "mean"
    analysed: tuple[float, ...] = ()
    absorbed_by: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class ReportRecord:
    estimates: pd.DataFrame
    a0: pd.DataFrame
    borrowed_size: pd.Series
    borrowed_size_mcse: pd.Series
    conflict: pd.DataFrame | None
    evidence: pd.DataFrame
    normalizer_effect: pd.Series | None
    sensitivity: SensitivityRecord
    problems: tuple[str, ...]
    seeds: dict[str, int | None]
    versions: dict[str, str]
    size_notes: tuple[str, ...]
    other_priors: pd.DataFrame | None
    favoured_a0: float | None
    favoured_note: str
    predictions: pd.DataFrame | None
    diagnostics: dict[str, float]
    description: ModelDescription
    title: str | None
    conflict_note: str
    notes: dict[str, list[Any]]
    cross_check: CrossCheck | None = None


@dataclass(frozen=True, eq=False, repr=False)
class ApproximatePriorRecord:
    quantity: str
    mixture: ConjugateMixture
    distance: float
    sd: float | None
    exposure: float | None
    points: Array  # where the power prior's distribution function is known
    cumulative: Array  # its values there
