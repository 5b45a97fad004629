"""Hand batches of trials to an executor, or run them here."""

import hashlib
import itertools
import threading
from collections import OrderedDict
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any, NamedTuple

import cloudpickle

from pymc_npp.basics.threads import single_thread
from pymc_npp.basics.types import Array
from pymc_npp.design.runs.tasks import Task, Workload

Batch = tuple[int, Array]  # a task, and the numbers of some of its trials

_MOST_IN_FLIGHT, _MOST_BYTES_IN_FLIGHT = 512, 1e9
_ATTEMPTS = 3

# A worker keeps its last few payloads. Its threads take turns, as they would for the GIL.
_KEPT = 6
_unpacked: OrderedDict[str, Any] = OrderedDict()
_turn = threading.Lock()


class Finished(NamedTuple):
    """Some trials of one task. An analysis that failed has NaN for its numbers, and a reason."""

    task: int
    trials: Array
    values: Array
    errors: dict[int, dict[int, str]]  # by trial and analysis


def run_here(workload: Workload, task: Task, batch: Batch) -> Finished:
    with single_thread():
        return Finished(*batch, *task.run(workload, batch[1]))


def run_batch(
    keys: tuple[str, str], payloads: tuple[bytes, bytes], batch: Batch, attempt: int
) -> Finished:
    """Run in a worker. `attempt` keeps a scheduler from answering a retry from its cache."""
    with _turn:
        for key, payload in zip(keys, payloads, strict=True):
            if key not in _unpacked:
                _unpacked[key] = cloudpickle.loads(payload)
            _unpacked.move_to_end(key)
        while len(_unpacked) > _KEPT:
            _unpacked.popitem(last=False)
        return run_here(_unpacked[keys[0]], _unpacked[keys[1]], batch)


def _packed(value: Any) -> tuple[str, bytes]:
    try:
        payload = cloudpickle.dumps(value)
    except Exception as error:
        raise TypeError(
            f"The design cannot be sent to workers ({error}). Keep open files, locks and clients "
            "out of success and simulate."
        ) from error
    return hashlib.sha256(payload).hexdigest(), payload


def run_batches(
    workload: Workload,
    tasks: Mapping[int, Task],
    batches: Iterable[Batch],
    executor: Executor | None,
) -> Generator[Finished, None, None]:
    """Yield batches as they finish, in any order."""
    if executor is None:
        yield from (run_here(workload, tasks[batch[0]], batch) for batch in batches)
        return
    common, packed = _packed(workload), {index: _packed(task) for index, task in tasks.items()}
    largest = len(common[1]) + max(len(payload) for _, payload in packed.values())
    most = int(max(8, min(_MOST_IN_FLIGHT, _MOST_BYTES_IN_FLIGHT / largest)))
    waiting = iter(batches)
    running: dict[Future[Finished], tuple[Batch, int]] = {}

    def submit(batch: Batch, attempt: int) -> None:
        key, payload = packed[batch[0]]
        future = executor.submit(run_batch, (common[0], key), (common[1], payload), batch, attempt)
        running[future] = batch, attempt

    try:
        while True:
            for batch in itertools.islice(waiting, most - len(running)):
                submit(batch, 1)
            if not running:
                return
            done = wait(running, return_when=FIRST_COMPLETED).done
            # Results first, so that they are kept even if another batch ends the run.
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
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
