"""Hand batches of trials to an executor, or run them here."""

import hashlib
import itertools
import threading
from collections.abc import Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait

import cloudpickle

from pymc_npp.common import Array
from pymc_npp.design.analyst import Analyst, Finished

Batch = tuple[int, Array]  # a scenario, and the numbers of some of its trials

_MOST_IN_FLIGHT = 512
_ATTEMPTS = 3

# A worker keeps its last design compiled. Its threads take turns, as they would for the GIL.
_analysts: dict[str, Analyst] = {}
_turn = threading.Lock()


def run_batch(key: str, payload: bytes, batch: Batch, attempt: int) -> Finished:
    """Run in a worker. `attempt` keeps a scheduler from answering a retry from its cache."""
    with _turn:
        if key not in _analysts:
            _analysts.clear()
            _analysts[key] = Analyst(*cloudpickle.loads(payload))
        return _analysts[key].run(*batch)


def run_batches(
    analyst: Analyst, batches: Iterable[Batch], executor: Executor | None
) -> Generator[Finished, None, None]:
    """Yield batches as they finish, in any order."""
    if executor is None:
        yield from (analyst.run(*batch) for batch in batches)
        return
    try:
        payload = cloudpickle.dumps((analyst.design, analyst.plans))
    except Exception as error:
        raise TypeError(
            f"The design cannot be sent to workers ({error}). Keep open files, locks and clients "
            "out of success and simulate."
        ) from error
    key = hashlib.sha256(payload).hexdigest()
    waiting = iter(batches)
    running: dict[Future[Finished], tuple[Batch, int]] = {}

    def submit(batch: Batch, attempt: int) -> None:
        running[executor.submit(run_batch, key, payload, batch, attempt)] = batch, attempt

    try:
        while True:
            for batch in itertools.islice(waiting, _MOST_IN_FLIGHT - len(running)):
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
