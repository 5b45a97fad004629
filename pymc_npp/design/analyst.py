"""Analyse one data set at one stage, under every a0, and apply the rule."""

import hashlib
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_npp.common import Array
from pymc_npp.design.inference import Inference, Posterior
from pymc_npp.design.moving_pool import MovingPool
from pymc_npp.design.records import Field
from pymc_npp.design.rules import Decide, Rule, as_bool
from pymc_npp.design.simulation import ANALYSIS, Simulator
from pymc_npp.design.stages import Data, Stage

_REMEMBERED = 50_000
_DOUBT_SUBSETS = 8


@dataclass(frozen=True)
class Settings:
    interval: float
    draws: int
    method: str


class Analyst:
    """All that a worker needs. A result depends on it, on the pool and on the data alone."""

    def __init__(
        self,
        simulator: Simulator,
        stages: Sequence[tuple[Stage, Stage]],
        rule: Rule,
        settings: Settings,
        analyses: int,
        own_a0: Array,
    ) -> None:
        """Each stage comes with its joint form. `own_a0` is the model's, or NaN if it is random."""
        self.simulator, self.stages, self.rule, self.settings = simulator, stages, rule, settings
        self.analyses, self._own_a0 = analyses, own_a0
        self.width = len(Field) + len(own_a0)
        self._results: OrderedDict[tuple[int, int, bytes], Array | str] = OrderedDict()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_results": OrderedDict()}

    def inference(self, stage: int, pool: MovingPool, data: Data) -> Inference:
        settings = self.settings
        return Inference(*self.stages[stage], pool, data, settings.draws, settings.method == "nuts")

    def analyse_once(self, scenario: int, stage: int, pool: MovingPool, data: Data) -> Array | str:
        """Return the records, or the reason for a failure. Equal data are analysed once."""
        used = b"".join(data[index].tobytes() for index in self.stages[stage][0].used)
        key = (scenario, stage, hashlib.sha256(used).digest()[:16])
        if key not in self._results:
            rng = self.simulator.rng(ANALYSIS, scenario, int.from_bytes(key[2]) + stage)
            self._results[key] = self.analyse(stage, pool, data, rng)
            if len(self._results) > _REMEMBERED:
                self._results.popitem(last=False)
        self._results.move_to_end(key)
        return self._results[key]

    def analyse(
        self,
        stage: int,
        pool: MovingPool,
        data: Data,
        rng: np.random.Generator,
        sizes: Array | None = None,
    ) -> Array | str:
        """With `sizes`, judge whether each analysis is in doubt, on that many points if not 0."""
        inference, records = (
            self.inference(stage, pool, data),
            np.empty((self.analyses, self.width)),
        )
        try:
            for analysis, record in enumerate(records):
                posterior = inference.posterior(analysis, rng)
                size = None if sizes is None else int(sizes[analysis])
                if size:
                    posterior = inference.sharpened(posterior, analysis, size, rng)
                record[:] = self.record(stage, posterior, rng, size)
        except Exception as error:  # the user's rule may raise anything
            return describe(error)
        return records

    def record(
        self, stage: int, posterior: Posterior, rng: np.random.Generator, size: int | None = None
    ) -> Array:
        record, points = np.full(self.width, np.nan), posterior.points
        record[Field.ROUTE] = points.route
        record[len(Field) :] = self._mean_a0(posterior)
        if points.stage.has_quantity:
            self._summarize(posterior, record)
        (win, loss), probability = self.rule.bounds(stage), record[Field.PROBABILITY]
        record[Field.SUCCESS] = win is not None and probability >= win
        record[Field.FUTILITY] = loss is not None and probability < loss
        if any(functions := self.rule.functions(stage)):
            draws = self.draws_of(posterior, size or self.settings.draws, rng)
            dataset = points.stage.layout.dataset(draws)
            for field, function in zip((Field.SUCCESS, Field.FUTILITY), functions, strict=True):
                if function is not None:
                    record[field] = as_bool(function(dataset))
                    if size is not None and 1 - record[field] in rough_decisions(function, dataset):
                        record[Field.ERROR] = 1
        return record

    def draws_of(self, posterior: Posterior, count: int, rng: np.random.Generator) -> list[Array]:
        points, picked = posterior.points, posterior.resample(count, rng)
        draws = points.stage.variables(points.values.T.take(picked, axis=1).T, *points.data)
        if (shape := points.stage.a0_shape) is not None:
            draws.append(posterior.weighed.draw(picked, rng).reshape(len(picked), *shape))
        return draws

    def _mean_a0(self, posterior: Posterior) -> Array:
        points = posterior.points
        if not points.stage.joint:
            return posterior.a0
        if points.stage.a0_position is None:
            return self._own_a0
        draws = points.stage.variables(points.values, *points.data)[points.stage.a0_position]
        return np.asarray(posterior.weights @ draws)

    def _summarize(self, posterior: Posterior, record: Array) -> None:
        points, weights, interval = posterior.points, posterior.weights, self.settings.interval
        # Far out in the cloud a quantity can overflow, where it has no weight.
        values = np.where(weights > 1e-30, points.quantity, 0)
        record[Field.ESTIMATE] = mean = weights @ values
        record[Field.SD] = np.sqrt(weights @ (values - mean) ** 2)
        tails = np.searchsorted(
            np.cumsum(weights[points.order]), [(1 - interval) / 2, (1 + interval) / 2]
        )
        record[[Field.LOWER, Field.UPPER]] = points.quantity[
            points.order[tails.clip(max=len(values) - 1)]
        ]
        if self.rule.claim is not None:
            holds = self.rule.claim.holds(points.quantity)
            record[Field.PROBABILITY] = probability = min(weights @ holds, 1.0)
            record[Field.ERROR] = np.linalg.norm(weights * (holds - probability))


def rough_decisions(
    function: Decide, dataset: xr.Dataset, parts: int = _DOUBT_SUBSETS
) -> set[bool]:
    """What a rule decides on each of some parts of the draws, which are far noisier than all."""
    return {as_bool(function(dataset.isel(draw=slice(part, None, parts)))) for part in range(parts)}


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:300]
