"""Usage: python docs/outputs.py PAGE ... Runs a page's code, and rewrites its output."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
import pandas as pd

_BLOCK = re.compile(r"(?s)(```python\n(.*?)```\n)(\n```text\n.*?```\n)?")


def refreshed(page: Path) -> str:
    """The text of a page, with what each block of its code prints now."""
    namespace = {"__name__": "page"}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], page.name, "exec"), namespace)
        if "print(" not in block[2]:
            return block[1]
        text = "\n".join(map(str.rstrip, printed.getvalue().splitlines()))
        return f"{block[1]}\n```text\n{text}\n```\n"

    wide = pd.option_context("display.width", 100, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), wide:
        return _BLOCK.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    matplotlib.use("Agg")
    for name in sys.argv[1:]:
        path = Path(name).resolve()
        path.write_text(refreshed(path), encoding="utf-8")
