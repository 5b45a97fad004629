"""Run trials once each, keep them, and resume from a checkpoint."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from pymc_npp.common import Array, listed
from pymc_npp.design.analyst import Analyst
from pymc_npp.design.checkpoint import Checkpoint
from pymc_npp.design.dispatch import Batch, run_batches
from pymc_npp.design.identity import differences
from pymc_npp.design.records import Finished
from pymc_npp.design.replay import contradiction
from pymc_npp.design.tasks import Task, row_width
from pymc_npp.progress import OnProgress

# Batches take a few seconds: that much is lost at an interruption.
_QUICK_BATCH, _SLOW_BATCH, _FEWEST_BATCHES = 500, 10, 20


class Runner:
    def __init__(
        self,
        analyst: Analyst,
        identify: Callable[[], Mapping[str, Any]],
        executor: Executor | None,
        store: Checkpoint | None,
        report: OnProgress,
    ) -> None:
        self.analyst, self._identify, self._executor = analyst, identify, executor
        self._store, self.report = store, report
        self._finished: defaultdict[int, list[Finished]] = defaultdict(list)
        self._unchecked: set[int] = set()
        if store is not None and (saved := store.saved_design()):
            if changed := differences(saved, identify()):
                raise self._other_design(listed(changed))
            for batch in store.batches():
                self._finished[batch.task].append(batch)
            self._unchecked = set(self._finished)

    def _other_design(self, part: str) -> ValueError:
        assert self._store is not None
        return ValueError(
            f"The checkpoint {os.fspath(self._store.path)!r} is of another design: it differs in "
            f"{part}. Restore that, or give a new path."
        )

    def _joined(self, index: int, task: Task) -> Finished:
        """All the finished trials of a task, in order."""
        batches, width = self._finished[index], row_width(self.analyst, task)
        numbers = np.concatenate([np.empty(0, dtype=int), *(batch.trials for batch in batches)])
        rows = np.concatenate([np.empty((0, width)), *(batch.values for batch in batches)])
        numbers, first = np.unique(numbers, return_index=True)
        errors = {trial: reason for batch in batches for trial, reason in batch.errors.items()}
        self._finished[index] = [Finished(index, numbers, rows[first], errors)]
        return self._finished[index][0]

    def collect(
        self, tasks: Mapping[int, Task], wanted: Mapping[int, Array]
    ) -> dict[int, Finished]:
        """Return the wanted trials of each task, running those that are not yet known."""
        batches: list[Batch] = []
        for index, task in tasks.items():
            known = self._joined(index, task)
            if index in self._unchecked:
                self.report(0, "replaying saved trials")
                if part := contradiction(self.analyst, task, known.trials, known.values):
                    raise self._other_design(f"{part}, as a replay of its trials shows")
                self._unchecked.remove(index)
            is_quick = self.analyst.settings.method != "nuts" and all(p.cloud for p in task.pools)
            size = min(
                _QUICK_BATCH if is_quick else _SLOW_BATCH,
                len(wanted[index]) // _FEWEST_BATCHES or 1,
            )
            missing = np.setdiff1d(wanted[index], known.trials)
            batches += [(index, missing[at : at + size]) for at in range(0, len(missing), size)]
        if self._store is not None and not self._store.saved_design():
            self._store.create(self._identify())
        try:
            self._run(tasks, batches)
        except BaseException as error:
            if kept := sum(len(b.trials) for group in self._finished.values() for b in group):
                path = str((self._store or self._rescue()).path)
                error.add_note(f"{kept} trials are kept. Resume with checkpoint={path!r}.")
            raise
        results = {}
        for index, task in tasks.items():
            known = self._joined(index, task)
            rows = known.values[np.searchsorted(known.trials, wanted[index])]
            results[index] = Finished(index, wanted[index], rows, known.errors)
        return results

    def _run(self, tasks: Mapping[int, Task], batches: list[Batch]) -> None:
        done, total = 0, sum(len(numbers) for _, numbers in batches)
        if not batches:
            return
        with closing(run_batches(self.analyst, tasks, batches, self._executor)) as finished:
            for batch in finished:
                if self._store is not None:
                    self._store.add(batch)
                self._finished[batch.task].append(batch)
                done += len(batch.trials)
                self.report(done / total, f"{done:,} of {total:,}")

    def _rescue(self) -> Checkpoint:
        store = Checkpoint(Path(tempfile.mkdtemp(prefix="pymc_npp_")) / "trials.sqlite")
        store.create(self._identify())
        for batch in (batch for group in self._finished.values() for batch in group):
            if len(batch.trials):
                store.add(batch)
        return store
