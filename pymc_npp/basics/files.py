"""Write a file whole, or not at all."""

import contextlib
import os
import secrets
from pathlib import Path


def require_folder(path: str | os.PathLike[str]) -> None:
    if not Path(path).expanduser().resolve().parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: create its folder first.")


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    require_folder(path)
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        reason = f"Cannot save to {str(path)!r}: {error.strerror or error}. Choose another path"
        raise type(error)(error.errno, reason) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
