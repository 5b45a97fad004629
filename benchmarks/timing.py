"""Clocks, and the nutpie fits that every time is held against. Run nothing else meanwhile."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import nutpie
import pymc as pm

QUIET: dict[str, Any] = {"random_seed": 1, "progressbar": False}


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def processor_time(action: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds on all the cores together."""
    start = time.process_time()
    result = action()
    return time.process_time() - start, result


def median_time(action: Callable[[int], Any], repeats: int = 3) -> float:
    return float(np.median([timed(lambda seed=seed: action(seed))[0] for seed in range(repeats)]))


def sample(compiled: Any, seed: int = 1) -> Any:
    return nutpie.sample(compiled, chains=4, seed=seed, progress_bar=False)


def beside_one_fit(
    action: Callable[[int], Any], model: pm.Model, repeats: int = 3
) -> tuple[float, float]:
    """Median seconds for an action, and for a four-chain nutpie fit with its compilation.

    PyTensor's cache is warm. The two take turns, since a shared machine's speed drifts.
    """

    def fit(seed: int) -> Any:
        return sample(nutpie.compile_pymc_model(model), seed)

    nutpie.compile_pymc_model(model)
    times = [[timed(partial(each, seed))[0] for each in (action, fit)] for seed in range(repeats)]
    own, baseline = np.median(times, axis=0)
    return own, baseline


def _peak_megabytes() -> float:
    """Read from Linux's /proc, since a child's `ru_maxrss` starts at its parent's."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if "VmHWM" in line), np.nan)


def _with_peak(task: Callable[[Any], Any], size: Any) -> tuple[Any, float]:
    return task(size), _peak_megabytes()


def in_new_process(task: Callable[[Any], Any], size: Any) -> tuple[Any, float]:
    """Return the task's result, and a peak memory in MB that is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, task, size).result()
