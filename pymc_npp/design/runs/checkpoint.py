"""Finished trials on disk. SQLite's transactions leave the file whole if a run is killed."""

import json
import os
import re
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pymc_npp.design.runs.dispatch import Finished
from pymc_npp.design.runs.earlier import narrowed, widened
from pymc_npp.design.runs.identity import VERSION

_APPLICATION = int.from_bytes(b"nppO")
_PATIENCE = 30.0  # seconds to wait for another run's transaction
_CAUSES = {
    sqlite3.SQLITE_BUSY: "is held open by another program",
    sqlite3.SQLITE_READONLY: "is read-only",
    sqlite3.SQLITE_CANTOPEN: "was moved, or its folder cannot be written to",
    sqlite3.SQLITE_FULL: "is on a full disk",
}


class UnwritableError(ValueError):
    """It names the cause alone. The remedy depends on which trials there are to keep."""


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], suffix: str = "") -> None:
        self.suffix, self._design, self._batches = suffix, f"design{suffix}", f"batches{suffix}"
        self.path, self.version, self._claimed = Path(path).expanduser().absolute(), VERSION, ""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"Cannot keep the checkpoint {str(path)!r}: create its folder first."
            )

    def part(self, size: float) -> "Checkpoint":
        """The tables of one size of a search."""
        return Checkpoint(self.path, "_" + re.sub(r"\W", "_", repr(size)))

    def _has_design(self, database: sqlite3.Connection) -> bool:
        query = "SELECT * FROM sqlite_master WHERE name = ?"
        return bool(database.execute(query, (self._design,)).fetchall())

    @contextmanager
    def _transaction(self, creates: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            uri = f"{self.path.as_uri()}?mode=rw{'c' * creates}"
            connection = sqlite3.connect(uri, timeout=_PATIENCE, isolation_level=None, uri=True)
            with closing(connection) as database, database:
                database.execute("BEGIN IMMEDIATE" if creates else "BEGIN")
                yield database
        except sqlite3.DatabaseError as error:
            if cause := _CAUSES.get(getattr(error, "sqlite_errorcode", 0) & 0xFF):
                raise UnwritableError(f"The checkpoint {str(self.path)!r} {cause}.") from error
            raise ValueError(
                f"{str(self.path)!r} cannot be used as a checkpoint ({error}). Give another path."
            ) from error

    def _identity_in(self, database: sqlite3.Connection) -> dict[str, Any] | None:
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
        self.version = version
        if self.suffix and not self._has_design(database):
            return None
        try:
            [(self._claimed,)] = database.execute(f"SELECT identity FROM {self._design}")
            return {"random_seed": 0} | dict(json.loads(self._claimed))
        except (TypeError, ValueError):
            raise sqlite3.DatabaseError("it is damaged") from None

    def saved_design(self) -> dict[str, Any] | None:
        """Return the identity of the design in the file, or None if there is none yet."""
        if not self.path.exists():
            return None
        try:
            with self._transaction() as database:
                return self._identity_in(database)
        except UnwritableError as error:
            raise ValueError(f"{error} It keeps its trials. Call again once it is free.") from error

    def claim(self, identity: Mapping[str, Any]) -> dict[str, Any] | None:
        """Start the file for a design. If another run was first, return its identity instead."""
        with self._transaction(creates=True) as database:
            if (saved := self._identity_in(database)) is not None:
                return saved
            database.execute(f"PRAGMA application_id = {_APPLICATION}")
            database.execute(f"PRAGMA user_version = {VERSION}")
            database.execute(f"CREATE TABLE {self._design} (identity TEXT)")
            self._claimed = json.dumps(identity)
            database.execute(f"INSERT INTO {self._design} VALUES (?)", (self._claimed,))
            database.execute(
                f"CREATE TABLE {self._batches} "
                "(scenario INTEGER, trials BLOB, results BLOB, errors TEXT)"
            )
        return None

    def add(self, batch: Finished) -> None:
        """A file keeps its version, so that it is never rewritten."""
        rows = narrowed(batch.values).astype("<f8") if self.version == 1 else batch.values
        reasons = json.dumps({trial: why[min(why)] for trial, why in batch.errors.items()})
        values = batch.task, batch.trials.astype("<i8").tobytes(), rows.tobytes(), reasons
        with self._transaction() as database:
            query = f"INSERT INTO {self._batches} SELECT ?, ?, ?, ? FROM {self._design}"
            if_ours = f"{query} WHERE identity = ?", (*values, self._claimed)
            if not (self._has_design(database) and database.execute(*if_ours).rowcount):
                raise UnwritableError(f"The checkpoint {str(self.path)!r} was replaced.")

    def trials(self, task: int, row_type: np.dtype[np.void]) -> Iterator[Finished | None]:
        """Failed ones are left out, to be tried again. None stands for rows of another type."""
        with self._transaction() as database:
            query = f"SELECT trials, results, errors FROM {self._batches} WHERE scenario = ?"
            for numbers, results, errors in database.execute(query, (task,)).fetchall():
                trials = np.frombuffer(numbers, "<i8")
                rows = np.frombuffer(results, "<f8").reshape(len(trials), -1)
                rows = widened(rows) if self.version == 1 else rows
                kept = ~np.isin(trials, [*map(int, json.loads(errors))])
                if rows.nbytes == len(trials) * row_type.itemsize:
                    yield Finished(task, trials[kept], np.frombuffer(rows, row_type)[kept], {})
                else:
                    yield None
