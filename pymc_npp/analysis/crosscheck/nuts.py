"""Sample a density that PyMC derived, compiled once by nutpie and run on many settings."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import nutpie
import pyarrow
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_npp.basics.arguments import draw_seed
from pymc_npp.basics.convergence import chain_ess, largest_rhat
from pymc_npp.basics.progress import OnProgress
from pymc_npp.basics.types import Array, Graph

Setting = Sequence[Array]  # a value for each input of a job

_ACCEPTANCE = (0.85, 0.99)  # the second is tried if the first diverges
_LARGEST_RHAT = 1.03
_LEAST_ESS = 250
_COORDINATES_CHECKED = 5  # those that mix most slowly
_RUNS_FOR_A_WORKER = 4
_MOST_OPERANDS = 31  # of one operation, in PyTensor's Python mode
# Compiling changes PyTensor's settings and puts them back, which goes wrong if threads overlap.
_compiling = threading.Lock()


class Run(NamedTuple):
    """Each array has the axes (chain, draw, entry)."""

    outputs: Array
    points: Array
    gradients: Array
    doubt: str  # why the draws cannot be trusted, or ""


def with_constants(graphs: Sequence[Graph], replaced: Mapping[Graph, Graph]) -> list[Graph]:
    """Make some replacements, and fix every other pm.Data at its present value."""
    fixed = {
        leaf: pt.constant(leaf.get_value(), dtype=leaf.dtype)
        for leaf in graph_inputs(graphs)
        if isinstance(leaf, TensorSharedVariable)
    }
    pairs = {old: old.type.filter_variable(new) for old, new in (fixed | dict(replaced)).items()}
    return list(graph_replace(list(graphs), pairs, strict=False))


def for_few_calls(make: Callable[[str | None], Any]) -> Any:
    """Make a function in Python's mode, unless it has a sum of more terms than that takes."""
    function = make("FAST_COMPILE")
    nodes = [node for node in function.maker.fgraph.apply_nodes if isinstance(node.op, Elemwise)]
    return make(None) if any(len(node.inputs) > _MOST_OPERANDS for node in nodes) else function


@dataclass(frozen=True)
class Job:
    """A model of one flat vector, with a pm.Data for each input, and the settings to run it at."""

    model: Any
    settings: Sequence[Setting]

    @classmethod
    def of(
        cls,
        starts: Mapping[Graph, Array],
        logp: Graph,
        outputs: Sequence[Graph],
        inputs: Sequence[Graph] = (),
        settings: Sequence[Setting] = ((),),
    ) -> "Job":
        """`starts` has the initial value of each of the value variables that `logp` reads."""
        start = np.concatenate([np.ravel(value) for value in starts.values()]).astype(float)
        ends = np.cumsum([np.size(value) for value in starts.values()])
        with pm.Model(model=None) as model:
            x = pm.Flat("x", shape=len(start))
            pieces = {
                variable: x[end - np.size(value) : end].reshape(np.shape(value))
                for (variable, value), end in zip(starts.items(), ends, strict=True)
            }
            for number, (variable, value) in enumerate(zip(inputs, settings[0], strict=True)):
                held = pm.Data(f"input_{number}", np.array(value, dtype=float).ravel())
                pieces[variable] = held.reshape(np.shape(value))
            flat = pt.concatenate([pt.flatten(each).astype("float64") for each in outputs])
            typed = {old: new.astype(old.dtype) for old, new in pieces.items()}
            logp, flat = with_constants([logp, flat], typed)
            pm.Potential("density", logp)
            pm.Deterministic("outputs", flat)
        # A default start can be absurd, such as a shape of 100. The origin serves if it is higher.
        height = for_few_calls(lambda mode: pytensor.function([x], logp, mode=mode))
        with np.errstate(all="ignore"):
            tried = [np.nan_to_num(start, posinf=0, neginf=0), np.zeros(len(start))]
            heights = np.nan_to_num([height(each.astype(x.dtype)) for each in tried], nan=-np.inf)
        model.set_initval(x, tried[int(heights.argmax())])
        return cls(model, settings)

    @cached_property
    def _compiled(self) -> Any:
        # Numba's advice on the layout of arrays is of no use to the caller.
        with _compiling, warnings.catch_warnings(action="ignore"):
            return nutpie.compile_pymc_model(self.model)

    def run(self, setting: Setting, seed: int, draws: int, chains: int = 4) -> Run:
        read = set(graph_inputs([*self.model.potentials, *self.model.deterministics]))
        data = {
            held.name: np.ravel(value)
            for held, value in zip(self.model.data_vars, setting, strict=True)
            if held in read
        }
        compiled = self._compiled.with_data(**data) if data else self._compiled
        nothing = np.full((chains, draws, 1), np.nan)
        found = Run(nothing, nothing, nothing, "NUTS found no point to start from")
        for acceptance in _ACCEPTANCE:
            with contextlib.suppress(RuntimeError):
                found = _sample(compiled, seed, chains, draws, acceptance)
            if not found.doubt:
                break
        return found


def _sample(compiled: Any, seed: int, chains: int, draws: int, acceptance: float) -> Run:
    """Apart from `basics.nuts`, so that a fault there cannot pass its own check."""
    # Not blocking, because a blocking call swallows Ctrl-C and returns a partial trace.
    running = nutpie.sample(
        compiled,
        draws=draws,
        tune=400,
        chains=chains,
        seed=seed,
        target_accept=acceptance,
        store_gradient=True,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,
    )
    try:
        values, stats = running.wait().get_arrow_trace()
    except KeyboardInterrupt:
        running.cancel()
        raise

    def column(batches: Sequence[Any], name: str) -> Array:
        arrays = [pyarrow.array(batch.column(name))[-draws:] for batch in batches]
        flat = [np.asarray(each.flatten() if hasattr(each, "flatten") else each) for each in arrays]
        return np.reshape(flat, (chains, draws, -1))

    points = column(values, "x")
    divergences = int(column(stats, "diverging").sum())
    doubt = ""
    if divergences:
        doubt = f"NUTS diverged {divergences} times"
    elif chains > 1:
        doubt = _mixing_doubt(points)
    return Run(column(values, "outputs"), points, column(stats, "gradient"), doubt)


def _mixing_doubt(points: Array) -> str:
    """In a funnel, chains can be biased with no divergence. They then mix slowly in its scale."""
    centered = points - points.mean(axis=(0, 1))
    lagged = (centered[:, 1:] * centered[:, :-1]).sum(axis=(0, 1))
    autocorrelation = lagged / (centered**2).sum(axis=(0, 1))
    slowest = points[..., np.argsort(-autocorrelation)[:_COORDINATES_CHECKED]]
    rhat = largest_rhat(slowest)
    if rhat > _LARGEST_RHAT:
        return f"the chains disagree, with R-hat {rhat:.2f}"
    ess = min(map(chain_ess, np.moveaxis(slowest, 2, 0)))
    return f"the chains have only {ess:.0f} effective draws" if ess < _LEAST_ESS else ""


def _run_packed(payload: bytes, seeds: Sequence[int], draws: int) -> list[Run]:
    job = cloudpickle.loads(payload)
    return [
        job.run(setting, seed, draws) for setting, seed in zip(job.settings, seeds, strict=True)
    ]


def run_jobs(
    jobs: Sequence[Job],
    draws: int,
    rng: np.random.Generator,
    executor: Executor | None,
    report: OnProgress,
) -> list[list[Run]]:
    """Return a run for each setting of each job. They are the same with an executor or without."""
    seeds = [[draw_seed(rng) for _ in job.settings] for job in jobs]
    found: list[list[Run]] = [[] for _ in jobs]

    def keep(index: int, runs: list[Run]) -> None:
        found[index] += runs
        done, total = sum(map(len, found)), sum(map(len, seeds))
        report(done / total, f"NUTS run {done} of {total}")

    if executor is None:
        for index, job in enumerate(jobs):
            for setting, seed in zip(job.settings, seeds[index], strict=True):
                keep(index, [job.run(setting, seed, draws)])
        return found
    futures = []
    for index, job in enumerate(jobs):
        for first in range(0, len(job.settings), _RUNS_FOR_A_WORKER):
            part = slice(first, first + _RUNS_FOR_A_WORKER)
            payload = cloudpickle.dumps(replace(job, settings=job.settings[part]))
            future = executor.submit(_run_packed, payload, seeds[index][part], draws)
            futures.append((index, future))
    try:
        for index, future in futures:
            keep(index, future.result())
    finally:
        for _, future in futures:
            future.cancel()
    return found


def starts_of(model: Any, parameters: Sequence[Graph]) -> dict[Graph, Array]:
    point = model.initial_point(random_seed=0)
    values = [model.rvs_to_values[rv] for rv in parameters]
    return {value: point[value.name] for value in values}
