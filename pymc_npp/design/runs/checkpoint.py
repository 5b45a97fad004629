"""Finished trials on disk. SQLite's transactions leave the file whole if a run is killed.

A design has a pair of tables: one for its identity, and one for its batches of trials. A search has
a pair for each size, and one more whose identity is its targets. The other analyses of its
trade-off, and its curves over drift, have pairs of their own.
"""

import hashlib
import json
import os
import re
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.runs.dispatch import Finished, joined
from pymc_npp.design.runs.tasks import Task, Workload

VERSION = 5

_APPLICATION = int.from_bytes(b"nppO")
_PATIENCE = 30.0  # seconds to wait for another run's transaction
_PRIMARY_CODE = 0xFF  # the bits of an SQLite error code that give its kind
_CAUSES = {
    sqlite3.SQLITE_BUSY: "is held open by another program",
    sqlite3.SQLITE_READONLY: "is read-only",
    sqlite3.SQLITE_CANTOPEN: "was moved, or its folder cannot be written to",
    sqlite3.SQLITE_FULL: "is on a full disk",
}


class UnwritableError(ValueError):
    """Names only the cause. The caller adds the remedy, which depends on the trials to keep."""


class SavedDesign(NamedTuple):
    identity: dict[str, Any]
    text: str  # the identity as the file spells it
    file_version: int
    is_current: bool  # whether this pair of tables is of the present version


class StoredBatch(NamedTuple):
    """A batch as the file holds it."""

    task: int
    trials: bytes  # their numbers
    results: bytes  # a row for each
    errors: str  # JSON, from the number of each failed trial to the reason

    @property
    def numbers(self) -> Array:
        return np.frombuffer(self.trials, "<i8")


class Checkpoint:
    """One pair of tables in a file. `suffix` ends their names."""

    def __init__(self, path: str | os.PathLike[str], suffix: str = "") -> None:
        self.path = Path(path).expanduser().absolute()
        self.suffix = suffix
        self.design_table = f"design{suffix}"
        self.batch_table = f"batches{suffix}"
        self._identity_text = ""  # as last read or written, to tell if the file is replaced
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"Cannot keep the checkpoint {str(path)!r}: create its folder first."
            )

    def part(self, size: float, *purpose: Any) -> "Checkpoint":
        """The tables of one size of a search, or of other trials at that size."""
        suffix = "_" + re.sub(r"\W", "_", repr(size))
        if purpose:
            suffix += "_for_" + hashlib.sha256(json.dumps(purpose).encode()).hexdigest()[:16]
        return Checkpoint(self.path, suffix)

    def read(self) -> SavedDesign | None:
        """Return the design in the file, or None if there is none yet."""
        if not self.path.exists():
            return None
        try:
            with self.transaction("read") as database:
                return self.design_in(database)
        except UnwritableError as error:
            raise ValueError(f"{error} It keeps its trials. Call again once it is free.") from error

    def saved_design(self) -> dict[str, Any] | None:
        """Return only the identity. Its seed, and a search's targets, are alike in any version."""
        saved = self.read()
        return None if saved is None else saved.identity

    def claim(self, identity: Mapping[str, Any]) -> dict[str, Any] | None:
        """Start the tables for a design. If another run was first, return its identity instead."""
        # A file that already has them need not be writable.
        if (earlier := self.saved_design()) is not None:
            return earlier
        with self.transaction("create") as database:
            if (saved := self.design_in(database)) is not None:
                return saved.identity
            self.create_tables(database, identity)
        return None

    def add(self, batch: Finished) -> None:
        first_reasons = {trial: reasons[min(reasons)] for trial, reasons in batch.errors.items()}
        numbers = batch.trials.astype("<i8").tobytes()
        stored = StoredBatch(batch.task, numbers, batch.values.tobytes(), json.dumps(first_reasons))
        with self.transaction("write") as database:
            if self._design_rows(database) != [(self._identity_text, VERSION)]:
                raise self.replaced()
            self.insert(database, [stored])

    def batches(self, index: int) -> list[StoredBatch]:
        """The batches of one task, in the order in which they were added."""
        columns = "scenario, trials, results, errors"
        query = f"SELECT {columns} FROM {self.batch_table} WHERE scenario = ? ORDER BY rowid"
        with self.transaction("read") as database:
            return [StoredBatch(*row) for row in database.execute(query, (index,))]

    def trials(self, index: int, task: Task, workload: Workload) -> Finished:
        """The saved trials of one task. Failed ones are left out, to be tried again."""
        row_type = task.row_type(workload)
        batches = []
        for stored in self.batches(index):
            whole = Finished(index, stored.numbers, self.rows_of(stored, row_type), {})
            failed = [int(number) for number in json.loads(stored.errors)]
            batches.append(whole.only(~np.isin(whole.trials, failed)))
        saved = joined(index, batches, row_type)
        return saved.only(task.recognized(workload, saved.trials, saved.values))

    def rows_of(self, stored: StoredBatch, row_type: np.dtype[np.void]) -> Array:
        if len(stored.results) != len(stored.numbers) * row_type.itemsize:
            raise self.other_design("its analyses or its sources")
        return np.frombuffer(stored.results, row_type)

    def other_design(self, part: str) -> ValueError:
        return ValueError(
            f"The checkpoint {str(self.path)!r} is of another design: it differs in {part}. "
            "Restore that, or give a new path."
        )

    def replaced(self) -> UnwritableError:
        return UnwritableError(f"The checkpoint {str(self.path)!r} was replaced.")

    @contextmanager
    def transaction(
        self, purpose: Literal["read", "write", "create"]
    ) -> Iterator[sqlite3.Connection]:
        """Commit at the end, or undo everything after an exception."""
        mode = "rwc" if purpose == "create" else "rw"
        try:
            uri = f"{self.path.as_uri()}?mode={mode}"
            connection = sqlite3.connect(uri, timeout=_PATIENCE, isolation_level=None, uri=True)
            with closing(connection) as database, database:
                # A writer locks at once, since SQLite lets no reader wait to become a writer.
                database.execute("BEGIN" if purpose == "read" else "BEGIN IMMEDIATE")
                yield database
        except sqlite3.DatabaseError as error:
            cause = _CAUSES.get(getattr(error, "sqlite_errorcode", 0) & _PRIMARY_CODE)
            if cause is not None:
                raise UnwritableError(f"The checkpoint {str(self.path)!r} {cause}.") from error
            raise ValueError(
                f"{str(self.path)!r} cannot be used as a checkpoint ({error}). Give another path."
            ) from error

    def design_in(self, database: sqlite3.Connection) -> SavedDesign | None:
        """Also refuse a file that is foreign, damaged or of a later version."""
        [(application,)] = database.execute("PRAGMA application_id")
        [(version,)] = database.execute("PRAGMA user_version")
        if not application and not database.execute("SELECT * FROM sqlite_master").fetchone():
            return None
        if application != _APPLICATION:
            raise sqlite3.DatabaseError("it is some other database")
        if version > VERSION:
            raise ValueError(f"{str(self.path)!r} has a newer format, {version}. Upgrade pymc_npp.")
        if database.execute("PRAGMA quick_check").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("it is damaged")
        rows = self._design_rows(database)
        if rows is None and self.suffix:
            return None
        try:
            [(self._identity_text, *stamp)] = rows or []
            # Callers read the seed before they check the rest.
            identity = {"random_seed": 0} | dict(json.loads(self._identity_text))
        except (TypeError, ValueError):
            raise sqlite3.DatabaseError("it is damaged") from None
        return SavedDesign(identity, self._identity_text, version, is_current=stamp == [VERSION])

    def create_tables(self, database: sqlite3.Connection, identity: Mapping[str, Any]) -> None:
        """Both tables have a column for the version.

        That of the design tells which sizes of a search are upgraded. That of the batches keeps an
        earlier release, which may still be running on the file, from adding rows of its own form.
        """
        self._identity_text = json.dumps(identity)
        database.execute(f"PRAGMA application_id = {_APPLICATION}")
        database.execute(f"PRAGMA user_version = {VERSION}")
        database.execute(f"CREATE TABLE {self.design_table} (identity TEXT, version INTEGER)")
        database.execute(
            f"INSERT INTO {self.design_table} VALUES (?, {VERSION})", (self._identity_text,)
        )
        database.execute(
            f"CREATE TABLE {self.batch_table} "
            "(scenario INTEGER, trials BLOB, results BLOB, errors TEXT, version INTEGER)"
        )

    def insert(self, database: sqlite3.Connection, batches: Iterable[StoredBatch]) -> None:
        query = f"INSERT INTO {self.batch_table} VALUES (?, ?, ?, ?, {VERSION})"
        database.executemany(query, batches)

    def _design_rows(self, database: sqlite3.Connection) -> list[Any] | None:
        """None if the table is not there."""
        query = "SELECT * FROM sqlite_master WHERE name = ?"
        if not database.execute(query, (self.design_table,)).fetchall():
            return None
        return database.execute(f"SELECT * FROM {self.design_table}").fetchall()
