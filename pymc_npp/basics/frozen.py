"""Containers that cannot be changed once they are made."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np


class ReadOnlyArrays:
    """Makes the array fields of a dataclass private, read-only copies."""

    def __post_init__(self: Any) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                copy = np.array(value, dtype=float, order="C")
                copy.flags.writeable = False
                object.__setattr__(self, field.name, copy)


class FrozenDict(Mapping[str, Any]):
    """A read-only dict that, unlike a mapping proxy, can be pickled. Lists become tuples."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = {k: tuple(v) if isinstance(v, list) else v for k, v in items.items()}

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)
