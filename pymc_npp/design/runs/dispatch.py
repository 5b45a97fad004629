"""Hand batches of trials to an executor, or run them here."""

import hashlib
import itertools
import threading
from collections import OrderedDict
from collections.abc import Generator, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from pymc_npp.basics.threads import single_thread
from pymc_npp.basics.types import Array
from pymc_npp.design.runs.tasks import Task, Workload

BatchRequest = tuple[int, Array]  # a task, and the numbers of some of its trials

# Limits on the batches that an executor holds at once. Each carries its own copy of the payloads.
_FEWEST_IN_FLIGHT, _MOST_IN_FLIGHT = 8, 512
_MOST_BYTES_IN_FLIGHT = 1e9
_ATTEMPTS = 3

# A worker keeps its last few payloads. Its threads take turns, as they would for the GIL.
_PAYLOADS_KEPT = 6
_unpacked: OrderedDict[str, Any] = OrderedDict()
_turn = threading.Lock()


class Finished(NamedTuple):
    """Some trials of one task. An analysis that failed has NaN for its numbers, and a reason."""

    task: int
    trials: Array
    values: Array
    errors: dict[int, dict[int, str]]  # by trial and analysis

    def only(self, kept: Array) -> "Finished":
        return self._replace(trials=self.trials[kept], values=self.values[kept])


def joined(task: int, batches: Sequence[Finished], row_type: np.dtype[np.void]) -> Finished:
    """The trials of some batches, in order. Of two with one number, the later stands."""
    numbers = np.concatenate([np.empty(0, dtype=int), *(batch.trials for batch in batches)])
    rows = np.concatenate([np.empty(0, row_type), *(batch.values for batch in batches)])
    numbers, latest = np.unique(numbers[::-1], return_index=True)
    errors = {trial: reasons for batch in batches for trial, reasons in batch.errors.items()}
    return Finished(task, numbers, rows[::-1][latest], errors)


def run_here(workload: Workload, task: Task, batch: BatchRequest) -> Finished:
    index, numbers = batch
    with single_thread():
        rows, errors = task.run(workload, numbers)
    return Finished(index, numbers, rows, errors)


def run_batch(
    keys: tuple[str, str], payloads: tuple[bytes, bytes], batch: BatchRequest, attempt: int
) -> Finished:
    """Run in a worker. The payloads are the workload and the task, and the keys are their hashes.

    `attempt` keeps a scheduler from answering a retry from its cache.
    """
    with _turn:
        for key, payload in zip(keys, payloads, strict=True):
            if key not in _unpacked:
                _unpacked[key] = cloudpickle.loads(payload)
            _unpacked.move_to_end(key)
        while len(_unpacked) > _PAYLOADS_KEPT:
            _unpacked.popitem(last=False)
        workload, task = (_unpacked[key] for key in keys)
        return run_here(workload, task, batch)


def _packed(value: Any) -> tuple[str, bytes]:
    try:
        payload = cloudpickle.dumps(value)
    except Exception as error:
        raise TypeError(
            f"The design cannot be sent to workers ({error}). Keep open files, locks and clients "
            "out of success and simulate."
        ) from error
    return hashlib.sha256(payload).hexdigest(), payload


def _has_failed(future: Future[Finished]) -> bool:
    return future.cancelled() or future.exception() is not None


def run_batches(
    workload: Workload,
    tasks: Mapping[int, Task],
    batches: Iterable[BatchRequest],
    executor: Executor | None,
) -> Generator[Finished, None, None]:
    """Yield batches as they finish, in any order."""
    if executor is None:
        yield from (run_here(workload, tasks[batch[0]], batch) for batch in batches)
        return
    workload_key, workload_payload = _packed(workload)
    packed_tasks = {index: _packed(task) for index, task in tasks.items()}
    largest = len(workload_payload) + max(len(payload) for _, payload in packed_tasks.values())
    most = int(max(_FEWEST_IN_FLIGHT, min(_MOST_IN_FLIGHT, _MOST_BYTES_IN_FLIGHT / largest)))
    waiting = iter(batches)
    running: dict[Future[Finished], tuple[BatchRequest, int]] = {}

    def submit(batch: BatchRequest, attempt: int) -> None:
        task_key, task_payload = packed_tasks[batch[0]]
        keys, payloads = (workload_key, task_key), (workload_payload, task_payload)
        future = executor.submit(run_batch, keys, payloads, batch, attempt)
        running[future] = batch, attempt

    try:
        while True:
            for batch in itertools.islice(waiting, most - len(running)):
                submit(batch, 1)
            if not running:
                return
            done = wait(running, return_when=FIRST_COMPLETED).done
            # Results first, so that they are kept even if another batch ends the run.
            for future in sorted(done, key=_has_failed):
                batch, attempt = running.pop(future)
                try:
                    finished = future.result()
                except BrokenExecutor:
                    raise
                except Exception as error:
                    if attempt < _ATTEMPTS:
                        submit(batch, attempt + 1)
                        continue
                    error.add_note(f"A batch of trials failed in the workers {_ATTEMPTS} times.")
                    raise
                yield finished
    finally:
        for future in running:
            future.cancel()
