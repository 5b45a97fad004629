"""The records of analyses. The public classes that extend them document the fields."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from pymc_npp.basics.types import Array
from pymc_npp.results.a0_densities import A0Densities
from pymc_npp.results.chapters import Picture, Section
from pymc_npp.results.cross_check import CrossCheck
from pymc_npp.results.description import ModelDescription
from pymc_npp.results.mixture import ConjugateMixture


class StatedCriterion(NamedTuple):
    claim: str
    threshold: float
    column: str  # of its probability


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityRecord:
    table: pd.DataFrame
    over: str  # the setting that moves, which is the table's first column
    quantity: str
    claim: str | None  # this and the threshold are of the first criterion
    threshold: float
    criteria: tuple[StatedCriterion, ...]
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
    cut_off: float = float("inf")  # past which the quantity is not reached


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
    parameters: pd.DataFrame
    written: list[Section]  # by the model's author
    cross_check: CrossCheck | None = None

    @property
    def notes(self) -> dict[str, list[Any]]:
        return {note.title: list(note.parts) for note in self.written if note.parts}

    @property
    def pictures(self) -> dict[str, Picture]:
        parts = [part for note in self.written for part in note.parts]
        return {part.name: part for part in parts if isinstance(part, Picture)}


@dataclass(frozen=True, eq=False, repr=False)
class ApproximatePriorRecord:
    quantity: str
    mixture: ConjugateMixture
    distance: float
    sd: float | None
    exposure: float | None
    points: Array  # where the power prior's distribution function is known
    cumulative: Array  # its values there
