"""Run trials once each, keep them, and resume from a checkpoint."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.progress import OnProgress
from pymc_npp.basics.types import Array
from pymc_npp.design.runs.checkpoint import Checkpoint, UnwritableError
from pymc_npp.design.runs.dispatch import Batch, Finished, run_batches
from pymc_npp.design.runs.identity import Identity
from pymc_npp.design.runs.tasks import Task, Workload

# Batches take a few seconds: that much is lost at an interruption.
_QUICK_BATCH, _SLOW_BATCH, _FEWEST_BATCHES = 500, 10, 20
_WORTH_A_BATCH = 100  # fewer are slower, unless they keep workers busy
_FIRST_TRIALS = 32  # whose data are drawn again, and compared with those that were saved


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
        self._is_claimed = self._draws_alike = False
        if store is not None and (saved := store.saved_design()) is not None:
            self._resume(saved)

    def _resume(self, saved: Mapping[str, Any]) -> None:
        assert self._store is not None and self._identity is not None
        if changed := self._identity.differences(saved, self._store.version):
            raise self._other_design(listed(changed))
        self._is_claimed, self._draws_alike = True, self._identity.draws_alike(saved)

    def _other_design(self, part: str) -> ValueError:
        assert self._store is not None
        return ValueError(
            f"The checkpoint {str(self._store.path)!r} is of another design: it differs in "
            f"{part}. Restore that, or give a new path."
        )

    def _joined(self, index: int, task: Task) -> Finished:
        """All the finished trials of a task, in order."""
        batches, row_type = self._finished[index], task.row_type(self._workload)
        numbers = np.concatenate([np.empty(0, dtype=int), *(batch.trials for batch in batches)])
        rows = np.concatenate([np.empty(0, row_type), *(batch.values for batch in batches)])
        # Of two rows with one number, the later stands.
        numbers, last = np.unique(numbers[::-1], return_index=True)
        errors = {trial: reason for batch in batches for trial, reason in batch.errors.items()}
        self._finished[index] = [Finished(index, numbers, rows[::-1][last], errors)]
        return self._finished[index][0]

    def _load(self, store: Checkpoint, index: int, task: Task) -> None:
        saved = list(store.trials(index, task.row_type(self._workload)))
        if any(batch is None for batch in saved):
            raise self._other_design("its analyses or its sources")
        self._finished[index] = [batch for batch in saved if batch is not None]
        _, numbers, rows, _ = self._joined(index, task)
        kept = task.recognized(self._workload, numbers, rows)
        self._finished[index] = [Finished(index, numbers[kept], rows[kept], {})]
        first = numbers[kept][:_FIRST_TRIALS], rows[kept][:_FIRST_TRIALS]
        if self._draws_alike and not task.draws_the_same(self._workload, *first):
            raise self._other_design("the simulated data")

    def collect(
        self, tasks: Mapping[int, Task], wanted: Mapping[int, Array]
    ) -> dict[int, Finished]:
        """Return the wanted trials of each task, running those that are not yet known."""
        # Not before, so that a design which fails its first checks leaves no file.
        if self._store is not None and self._identity is not None and not self._is_claimed:
            try:
                saved = self._store.claim(self._identity.description)
            except UnwritableError as error:
                raise ValueError(f"{error} Give another path.") from error
            if saved is not None:
                self._resume(saved)
            self._is_claimed = True
        batches: list[Batch] = []
        for index, task in tasks.items():
            if self._store is not None and index not in self._finished:
                self._load(self._store, index, task)
            most = _QUICK_BATCH if task.is_quick(self._workload) else _SLOW_BATCH
            fewest = _WORTH_A_BATCH if self._executor is None else 1
            size = min(most, max(len(wanted[index]) // _FEWEST_BATCHES, fewest))
            missing = np.setdiff1d(wanted[index], self._joined(index, task).trials)
            batches += [(index, missing[at : at + size]) for at in range(0, len(missing), size)]
        try:
            self._run(tasks, batches)
        except UnwritableError as error:
            raise ValueError(f"{error} {self._kept(None)}") from error
        except BaseException as error:
            if advice := self._kept(self._store):
                error.add_note(advice)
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
        with closing(run_batches(self._workload, tasks, batches, self._executor)) as finished:
            for batch in finished:
                self._finished[batch.task].append(batch)
                if self._store is not None:
                    self._store.add(batch)
                done += len(batch.trials)
                self._report(done / total, f"{done:,} of {total:,}")

    def _kept(self, store: Checkpoint | None) -> str:
        """Keep what is finished, in a new file if need be, and say how to resume from it."""
        batches = [each for group in self._finished.values() for each in group if len(each.trials)]
        if self._identity is None:
            return "Nothing is kept. To end sooner, pass fewer trials or an executor."
        if self._store is not None and self._store.suffix:
            return f"The search resumes from the trials in checkpoint={str(self._store.path)!r}."
        if not batches:
            return ""
        if store is None or not store.path.exists():
            store = Checkpoint(Path(tempfile.mkdtemp(prefix="pymc_npp_")) / "trials.sqlite")
            store.claim(self._identity.description)
            for batch in batches:
                store.add(batch)
        kept = sum(len(batch.trials) for batch in batches)
        return f"{kept} trials are kept. Resume with checkpoint={str(store.path)!r}."
