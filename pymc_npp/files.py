"""Write a file whole, or not at all."""

import os
import secrets
from pathlib import Path


def require_folder(path: str | os.PathLike[str]) -> None:
    if not Path(path).resolve().parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: create its folder first.")


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    require_folder(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
