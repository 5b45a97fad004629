"""Check an old pair of tables, and rewrite it in one transaction.

Nothing is written until every check has passed. The sizes of a search are upgraded one by one, each
when the search builds it. Until then a size keeps its old tables, in a file of the present version.
"""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import listed
from pymc_npp.design.runs.checkpoint import (
    VERSION,
    Checkpoint,
    SavedDesign,
    StoredBatch,
    UnwritableError,
)
from pymc_npp.design.runs.dispatch import Finished
from pymc_npp.design.runs.identity import TRIAL_SOFTWARE, Identity
from pymc_npp.design.runs.tasks import Task
from pymc_npp.design.runs.upgrade.identities import differences, leaves_plan_in_doubt, software_of
from pymc_npp.design.runs.upgrade.rows import widened, with_present_routes

# Searches first had checkpoints in this version, so every size that still waits is of it.
_LAST_OLD_VERSION = 4


class Upgrade:
    """Refuses the identity of another design at once. `finish` checks the trials, and writes."""

    def __init__(self, store: Checkpoint, identity: Identity, saved: SavedDesign) -> None:
        self._store = store
        self._identity = identity
        self._saved = saved
        self._version = min(saved.file_version, _LAST_OLD_VERSION)
        if changed := differences(identity, saved.identity, self._version):
            raise store.other_design(listed(changed))
        self._description = identity.description | {TRIAL_SOFTWARE: software_of(saved.identity)}

    def finish(self, tasks: Mapping[int, Task]) -> Checkpoint:
        """Return a checkpoint of the present version: the file, or a copy if that is unwritable.

        `tasks` are the first of a run. They cover its scenarios, and all its rows have their type.
        """
        row_type = next(iter(tasks.values())).row_type(self._identity.workload)
        with self._store.transaction("read") as database:
            batches = self._converted(database, row_type)
        if batches is None:
            return self._store
        copy = _CopyInMemory(self._store, self._description, batches)
        self._require_same_draws(copy, tasks)
        try:
            with self._store.transaction("write") as database:
                self._rewrite(database, row_type)
        except UnwritableError as error:
            copy.cause = str(error)
            return copy
        return self._store

    def _converted(
        self, database: sqlite3.Connection, row_type: np.dtype[np.void]
    ) -> list[StoredBatch] | None:
        """Every batch, with failed trials and repeats. None if another run has upgraded them."""
        saved = self._store.design_in(database)
        if saved is not None and saved.is_current:
            return None
        if saved is None or saved.text != self._saved.text:
            raise self._store.replaced()
        batches = []
        for row in database.execute(f"SELECT * FROM {self._store.batch_table} ORDER BY rowid"):
            batch = StoredBatch(*row)
            if self._version == 1:
                table = np.frombuffer(batch.results, "<f8").reshape(len(batch.numbers), -1)
                batch = batch._replace(results=widened(table).tobytes())
            rows = with_present_routes(self._store.rows_of(batch, row_type))
            batches.append(batch._replace(results=rows.tobytes()))
        return batches

    def _require_same_draws(self, copy: Checkpoint, tasks: Mapping[int, Task]) -> None:
        """On other software the trials may differ, unless nothing else vouches for the plan."""
        identity, workload = self._identity, self._identity.workload
        if identity.draws_alike(self._description[TRIAL_SOFTWARE]):
            culprit = "the simulated data"
        elif leaves_plan_in_doubt(identity, self._saved.identity):
            culprit = "its plan, or in the software that drew its trials"
        else:
            return
        for index, task in tasks.items():
            saved = copy.trials(index, task, workload)
            if not task.draws_the_same(workload, saved.trials, saved.values):
                raise self._store.other_design(culprit)

    def _rewrite(self, database: sqlite3.Connection, row_type: np.dtype[np.void]) -> None:
        # Read again under the lock, since another run may have written while trials were drawn.
        batches = self._converted(database, row_type)
        if batches is None:
            return
        _replace_tables(database, self._store, self._description, batches)
        if self._store.suffix:
            # The search's own pair has no trials, and its targets keep their form.
            search = Checkpoint(self._store.path)
            targets = search.design_in(database)
            if targets is not None and not targets.is_current and "search" in targets.identity:
                _replace_tables(database, search, targets.identity, [])


def _replace_tables(
    database: sqlite3.Connection,
    store: Checkpoint,
    identity: Mapping[str, Any],
    batches: Sequence[StoredBatch],
) -> None:
    database.execute(f"DROP TABLE {store.design_table}")
    database.execute(f"DROP TABLE {store.batch_table}")
    store.create_tables(database, identity)
    store.insert(database, batches)


class _CopyInMemory(Checkpoint):
    """Old tables as they would be after the upgrade. It gives their trials, and takes no more."""

    def __init__(
        self, store: Checkpoint, identity: dict[str, Any], batches: Sequence[StoredBatch]
    ) -> None:
        super().__init__(store.path, store.suffix)
        self.cause = ""  # why the file itself could not be upgraded
        self._saved = SavedDesign(identity, json.dumps(identity), VERSION, is_current=True)
        self._by_task: defaultdict[int, list[StoredBatch]] = defaultdict(list)
        for batch in batches:
            self._by_task[batch.task].append(batch)

    def read(self) -> SavedDesign:
        return self._saved

    def batches(self, index: int) -> list[StoredBatch]:
        return self._by_task[index]

    def add(self, batch: Finished) -> None:
        raise UnwritableError(self.cause)
