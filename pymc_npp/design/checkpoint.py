"""Finished trials on disk. SQLite's transactions leave the file whole if a run is killed."""

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.records import FIRST_RECORD, TRUTH, Field, Finished, Route

VERSION = 2
_APPLICATION = int.from_bytes(b"nppO")
_ROUTE = FIRST_RECORD + Field.ROUTE


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self._version = Path(path), VERSION
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"Cannot keep the checkpoint {str(path)!r}: create its folder first."
            )

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, isolation_level=None)) as database, database:
                database.execute("BEGIN")
                yield database
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"{str(self.path)!r} cannot be used as a checkpoint ({error}). Give another path."
            ) from error

    def saved_design(self) -> dict[str, Any] | None:
        """Return the identity of the design in the file, or None if there is none yet."""
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        with self._transaction() as database:
            [(application,)] = database.execute("PRAGMA application_id")
            [(version,)] = database.execute("PRAGMA user_version")
            if application != _APPLICATION:
                raise sqlite3.DatabaseError("it is some other database")
            if version > VERSION:
                raise ValueError(
                    f"{str(self.path)!r} has a newer format, {version}. Upgrade pymc_npp."
                )
            if database.execute("PRAGMA quick_check").fetchone() != ("ok",):
                raise sqlite3.DatabaseError("it is damaged")
            self._version = version
            [(text,)] = database.execute("SELECT identity FROM design")
        identity: dict[str, Any] = json.loads(text)
        return identity

    def create(self, identity: Mapping[str, Any]) -> None:
        with self._transaction() as database:
            database.execute(f"PRAGMA application_id = {_APPLICATION}")
            database.execute(f"PRAGMA user_version = {VERSION}")
            database.execute("CREATE TABLE design (identity TEXT)")
            database.execute("INSERT INTO design VALUES (?)", (json.dumps(identity),))
            database.execute(
                "CREATE TABLE batches (scenario INTEGER, trials BLOB, results BLOB, errors TEXT)"
            )

    def add(self, batch: Finished) -> None:
        rows = _narrowed(batch.values) if self._version == 1 else batch.values
        trials, values = batch.trials.astype("<i8").tobytes(), rows.astype("<f8").tobytes()
        with self._transaction() as database:
            database.execute(
                "INSERT INTO batches VALUES (?, ?, ?, ?)",
                (batch.task, trials, values, json.dumps(batch.errors)),
            )

    def batches(self) -> Iterator[Finished]:
        with self._transaction() as database:
            for scenario, numbers, results, errors in database.execute("SELECT * FROM batches"):
                trials = np.frombuffer(numbers, "<i8")
                values = np.frombuffer(results, "<f8").reshape(len(trials), -1)
                reasons = {int(trial): reason for trial, reason in json.loads(errors).items()}
                yield Finished(
                    scenario, trials, _widened(values) if self._version == 1 else values, reasons
                )


def _version_1_columns(sources: int) -> list[int]:
    """Where its columns stand in a row of today: it had one analysis, at one stage."""
    fields = [Field.ESTIMATE, Field.LOWER, Field.UPPER, *range(len(Field), len(Field) + sources)]
    return [
        FIRST_RECORD + Field.SUCCESS,
        _ROUTE,
        TRUTH,
        *(FIRST_RECORD + field for field in fields),
    ]


def _widened(old: Array) -> Array:
    sources = old.shape[1] - len(_version_1_columns(0))
    rows = np.full((len(old), FIRST_RECORD + len(Field) + sources), np.nan)
    rows[:, _version_1_columns(sources)] = old
    # It said only whether a trial was reweighted.
    rows[:, _ROUTE] = Route.NUTS + old[:, 1] * (Route.POOL - Route.NUTS)
    rows[:, FIRST_RECORD + Field.FUTILITY] = 0 * old[:, 0]
    return rows


def _narrowed(rows: Array) -> Array:
    """A file keeps its version, so that it is never rewritten."""
    old = rows[:, _version_1_columns(rows.shape[1] - FIRST_RECORD - len(Field))]
    old[:, 1] = (old[:, 1] != Route.NUTS) + 0 * old[:, 1]
    return old
