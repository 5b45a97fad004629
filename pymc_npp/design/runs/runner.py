"""Run trials once each, keep them, and resume from a checkpoint."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from pymc_npp.common import Array, listed
from pymc_npp.design.runs.checkpoint import Checkpoint
from pymc_npp.design.runs.dispatch import Batch, Finished, run_batches
from pymc_npp.design.runs.identity import Identity
from pymc_npp.design.runs.replay import contradiction
from pymc_npp.design.runs.tasks import Task, Workload
from pymc_npp.progress import OnProgress
from pymc_npp.threads import single_thread

# Batches take a few seconds: that much is lost at an interruption.
_QUICK_BATCH, _SLOW_BATCH, _FEWEST_BATCHES = 250, 10, 20


class Runner:
    """`identity` is None for a call that takes no checkpoint."""

    def __init__(
        self,
        workload: Workload,
        identity: Identity | None,
        executor: Executor | None,
        store: Checkpoint | None,
        report: OnProgress,
    ) -> None:
        self._workload, self._identity, self._executor = workload, identity, executor
        self._store, self._report = store, report
        self._finished: defaultdict[int, list[Finished]] = defaultdict(list)
        self._unchecked: set[int] = set()
        self._is_claimed = self._draws_alike = False
        if store is not None and (saved := store.saved_design()) is not None:
            self._resume(saved)

    def _resume(self, saved: Mapping[str, Any]) -> None:
        assert self._store is not None and self._identity is not None
        if changed := self._identity.differences(saved):
            raise self._other_design(listed(changed))
        for batch in self._store.batches():
            self._finished[batch.task].append(batch)
        self._unchecked, self._is_claimed = set(self._finished), True
        self._draws_alike = self._identity.draws_alike(saved)

    def _other_design(self, part: str) -> ValueError:
        assert self._store is not None
        return ValueError(
            f"The checkpoint {str(self._store.path)!r} is of another design: it differs in "
            f"{part}. Restore that, or give a new path."
        )

    def _joined(self, index: int, task: Task) -> Finished:
        """All the finished trials of a task, in order."""
        batches, width = self._finished[index], task.width(self._workload)
        if any(batch.values.shape[1] != width for batch in batches):
            raise self._other_design("its analyses or its sources")
        numbers = np.concatenate([np.empty(0, dtype=int), *(batch.trials for batch in batches)])
        rows = np.concatenate([np.empty((0, width)), *(batch.values for batch in batches)])
        # Of two rows with one number, the later stands.
        numbers, last = np.unique(numbers[::-1], return_index=True)
        errors = {trial: reason for batch in batches for trial, reason in batch.errors.items()}
        self._finished[index] = [Finished(index, numbers, rows[::-1][last], errors)]
        return self._finished[index][0]

    def collect(
        self, tasks: Mapping[int, Task], wanted: Mapping[int, Array]
    ) -> dict[int, Finished]:
        """Return the wanted trials of each task, running those that are not yet known."""
        # Not before, so that a design which fails its first checks leaves no file.
        if self._store is not None and self._identity is not None and not self._is_claimed:
            if (saved := self._store.claim(self._identity.description)) is not None:
                self._resume(saved)
            self._is_claimed = True
        batches: list[Batch] = []
        for index, task in tasks.items():
            known = self._joined(index, task)
            if index in self._unchecked:
                known = self._replayed(task, known)
            most = _QUICK_BATCH if task.is_quick(self._workload) else _SLOW_BATCH
            size = min(most, len(wanted[index]) // _FEWEST_BATCHES or 1)
            missing = np.setdiff1d(wanted[index], known.trials)
            batches += [(index, missing[at : at + size]) for at in range(0, len(missing), size)]
        try:
            self._run(tasks, batches)
        except BaseException as error:
            self._advise(error)
            raise
        results = {}
        for index, task in tasks.items():
            known = self._joined(index, task)
            rows = known.values[np.searchsorted(known.trials, wanted[index])]
            results[index] = Finished(index, wanted[index], rows, known.errors)
        return results

    @single_thread()
    def _replayed(self, task: Task, known: Finished) -> Finished:
        self._report(0, "replaying saved trials")
        kept = task.recognized(self._workload, known.trials, known.values)
        errors = {n: known.errors[n] for n in known.trials[kept].tolist() if n in known.errors}
        known = Finished(known.task, known.trials[kept], known.values[kept], errors)
        if part := contradiction(
            self._workload, task, known.trials, known.values, self._draws_alike
        ):
            raise self._other_design(f"{part}, as a replay of its trials shows")
        self._unchecked.remove(known.task)
        self._finished[known.task] = [known]
        return known

    def _run(self, tasks: Mapping[int, Task], batches: list[Batch]) -> None:
        done, total = 0, sum(len(numbers) for _, numbers in batches)
        if not batches:
            return
        with closing(run_batches(self._workload, tasks, batches, self._executor)) as finished:
            for batch in finished:
                if self._store is not None:
                    self._store.add(batch)
                self._finished[batch.task].append(batch)
                done += len(batch.trials)
                self._report(done / total, f"{done:,} of {total:,}")

    def _advise(self, error: BaseException) -> None:
        """Keep what is finished, if the call could resume from it."""
        batches = [each for group in self._finished.values() for each in group if len(each.trials)]
        if self._identity is None:
            error.add_note("Nothing is kept. To end sooner, pass fewer trials or an executor.")
        elif batches:
            store = self._store
            if store is None:
                store = Checkpoint(Path(tempfile.mkdtemp(prefix="pymc_npp_")) / "trials.sqlite")
                store.claim(self._identity.description)
                for batch in batches:
                    store.add(batch)
            kept = sum(len(batch.trials) for batch in batches)
            error.add_note(f"{kept} trials are kept. Resume with checkpoint={str(store.path)!r}.")
