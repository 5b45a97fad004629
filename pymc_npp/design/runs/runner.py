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
from pymc_npp.design.runs.dispatch import BatchRequest, Finished, joined, run_batches
from pymc_npp.design.runs.identity import TRIAL_SOFTWARE, Identity
from pymc_npp.design.runs.tasks import Task, Workload
from pymc_npp.design.runs.upgrade.tables import Upgrade

# The most trials in a batch, so that an interruption loses only a few seconds of work.
_QUICK_BATCH, _SLOW_BATCH = 500, 10
_FEWEST_BATCHES = 20
_WORTH_A_BATCH = 100  # trials. Smaller batches are slower, and serve only to keep workers busy.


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
        self._workload = workload
        self._identity = identity
        self._executor = executor
        self._store = store
        self._report = report
        self._finished: defaultdict[int, list[Finished]] = defaultdict(list)
        # The identity in the checkpoint, once that is known to be this design's.
        self._claimed: Mapping[str, Any] | None = None
        self._upgrade: Upgrade | None = None
        if store is not None:
            self._open()

    def collect(
        self, tasks: Mapping[int, Task], wanted: Mapping[int, Array]
    ) -> dict[int, Finished]:
        """Return the wanted trials of each task, running those that are not yet known."""
        # The file is first written here, so that a design which fails its checks leaves none.
        if self._store is not None and self._claimed is None:
            self._claim(tasks)
        batches: list[BatchRequest] = []
        for index, task in tasks.items():
            if self._store is not None and index not in self._finished:
                self._load(index, task)
            batches += self._missing(index, task, wanted[index])
        try:
            self._run(tasks, batches)
        except UnwritableError as error:
            raise ValueError(f"{error} {self._keep(needs_new_file=True)}") from error
        except BaseException as error:
            has_file = self._store is not None and self._store.path.exists()
            if advice := self._keep(needs_new_file=not has_file):
                error.add_note(advice)
            raise
        results = {}
        for index, task in tasks.items():
            known = self._known(index, task)
            rows = known.values[np.searchsorted(known.trials, wanted[index])]
            results[index] = Finished(index, wanted[index], rows, known.errors)
        return results

    def _open(self) -> None:
        """Refuse the checkpoint if it holds another design."""
        store, identity = self._store, self._identity
        assert store is not None and identity is not None
        saved = store.read()
        if saved is None:
            return
        if not saved.is_current:
            self._upgrade = Upgrade(store, identity, saved)
        elif changed := identity.differences(saved.identity):
            raise store.other_design(listed(changed))
        else:
            self._claimed = saved.identity

    def _claim(self, tasks: Mapping[int, Task]) -> None:
        """Start the checkpoint, or upgrade it. Another run may have done either meanwhile."""
        assert self._store is not None and self._identity is not None
        description = self._identity.description
        try:
            if self._upgrade is None:
                if self._store.claim(description) is None:
                    self._claimed = description
                    return
                self._open()
            if self._upgrade is not None:
                self._store = self._upgrade.finish(tasks)
                self._open()
            if self._claimed is None:
                raise self._store.replaced()
        except UnwritableError as error:
            raise ValueError(f"{error} Give another path.") from error

    def _load(self, index: int, task: Task) -> None:
        store, identity = self._store, self._identity
        assert store is not None and identity is not None and self._claimed is not None
        saved = store.trials(index, task, self._workload)
        can_compare = identity.draws_alike(self._claimed[TRIAL_SOFTWARE])
        if can_compare and not task.draws_the_same(self._workload, saved.trials, saved.values):
            raise store.other_design("the simulated data")
        self._finished[index] = [saved]

    def _known(self, index: int, task: Task) -> Finished:
        """All the finished trials of a task, in order."""
        known = joined(index, self._finished[index], task.row_type(self._workload))
        self._finished[index] = [known]
        return known

    def _missing(self, index: int, task: Task, wanted: Array) -> list[BatchRequest]:
        """The wanted trials that are not yet known, in batches."""
        most = _QUICK_BATCH if task.is_quick(self._workload) else _SLOW_BATCH
        fewest = _WORTH_A_BATCH if self._executor is None else 1
        size = min(most, max(len(wanted) // _FEWEST_BATCHES, fewest))
        missing = np.setdiff1d(wanted, self._known(index, task).trials)
        return [(index, missing[start : start + size]) for start in range(0, len(missing), size)]

    def _run(self, tasks: Mapping[int, Task], batches: list[BatchRequest]) -> None:
        if not batches:
            return
        total = sum(len(numbers) for _, numbers in batches)
        done = 0
        with closing(run_batches(self._workload, tasks, batches, self._executor)) as finished:
            for batch in finished:
                self._finished[batch.task].append(batch)
                if self._store is not None:
                    self._store.add(batch)
                done += len(batch.trials)
                self._report(done / total, f"{done:,} of {total:,}")

    def _keep(self, needs_new_file: bool) -> str:
        """Make sure that the finished trials are in a file, and say how to resume from it."""
        store = self._store
        if self._identity is None:
            return "Nothing is kept. To end sooner, pass fewer trials or an executor."
        if store is not None and store.suffix:
            return f"The search resumes from the trials in checkpoint={str(store.path)!r}."
        batches = [each for group in self._finished.values() for each in group if len(each.trials)]
        if not batches:
            return ""
        if store is None or needs_new_file:
            store = Checkpoint(Path(tempfile.mkdtemp(prefix="pymc_npp_")) / "trials.sqlite")
            store.claim(self._claimed or self._identity.description)
            for batch in batches:
                store.add(batch)
        kept = sum(len(batch.trials) for batch in batches)
        return f"{kept} trials are kept. Resume with checkpoint={str(store.path)!r}."
