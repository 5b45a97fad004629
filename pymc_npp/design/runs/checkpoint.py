"""Finished trials on disk. SQLite's transactions leave the file whole if a run is killed."""

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pymc_npp.design.runs.dispatch import Finished
from pymc_npp.design.runs.earlier import narrowed, widened

VERSION = 3
_APPLICATION = int.from_bytes(b"nppO")
_PATIENCE = 60.0  # seconds to wait for another run's transaction


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.version = Path(path).expanduser(), VERSION
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"Cannot keep the checkpoint {str(path)!r}: create its folder first."
            )

    @contextmanager
    def _transaction(self, begin: str = "BEGIN") -> Iterator[sqlite3.Connection]:
        try:
            connection = sqlite3.connect(self.path, _PATIENCE, isolation_level=None)
            with closing(connection) as database, database:
                database.execute(begin)
                yield database
        except sqlite3.DatabaseError as error:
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
        try:
            [(text,)] = database.execute("SELECT identity FROM design")
            return {"random_seed": 0} | dict(json.loads(text))
        except (TypeError, ValueError):
            raise sqlite3.DatabaseError("it is damaged") from None

    def saved_design(self) -> dict[str, Any] | None:
        """Return the identity of the design in the file, or None if there is none yet."""
        if not self.path.exists():
            return None
        with self._transaction() as database:
            return self._identity_in(database)

    def claim(self, identity: Mapping[str, Any]) -> dict[str, Any] | None:
        """Start the file for a design. If another run was first, return its identity instead."""
        with self._transaction("BEGIN IMMEDIATE") as database:
            if (saved := self._identity_in(database)) is not None:
                return saved
            database.execute(f"PRAGMA application_id = {_APPLICATION}")
            database.execute(f"PRAGMA user_version = {VERSION}")
            database.execute("CREATE TABLE design (identity TEXT)")
            database.execute("INSERT INTO design VALUES (?)", (json.dumps(identity),))
            database.execute(
                "CREATE TABLE batches (scenario INTEGER, trials BLOB, results BLOB, errors TEXT)"
            )
        return None

    def add(self, batch: Finished) -> None:
        """A file keeps its version, so that it is never rewritten."""
        rows = narrowed(batch.values) if self.version == 1 else batch.values
        trials, values = batch.trials.astype("<i8").tobytes(), rows.astype("<f8").tobytes()
        with self._transaction() as database:
            database.execute(
                "INSERT INTO batches VALUES (?, ?, ?, ?)",
                (batch.task, trials, values, json.dumps(batch.errors)),
            )

    def batches(self) -> Iterator[Finished]:
        with self._transaction() as database:
            for task, numbers, results, errors in database.execute("SELECT * FROM batches"):
                trials = np.frombuffer(numbers, "<i8")
                rows = np.frombuffer(results, "<f8").reshape(len(trials), -1)
                reasons = {int(trial): reason for trial, reason in json.loads(errors).items()}
                yield Finished(task, trials, widened(rows) if self.version == 1 else rows, reasons)
