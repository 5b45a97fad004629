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


def refresh(page: Path) -> None:
    namespace = {"__name__": "page"}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], page.name, "exec"), namespace)
        text = "\n".join(map(str.rstrip, printed.getvalue().splitlines()))
        return block[1] + (f"\n```text\n{text}\n```\n" if "print(" in block[2] else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = _BLOCK.sub(run, page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("Agg")
    pd.set_option("display.width", 100, "display.max_columns", 20)
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
