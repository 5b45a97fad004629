"""What R needs, when this package is imported through reticulate."""

import sys
from typing import Any

import pandas as pd

# Each method is added only where reticulate has none, and would fail or leave a Python object.
_METHODS = """function(plain) {
  home <- asNamespace("reticulate")
  add <- function(generic, class, method) {
    if (is.null(utils::getS3method(generic, class, TRUE, home)))
      registerS3method(generic, class, method, home)
  }
  add("r_to_py", "formula", function(x, convert = FALSE) reticulate::r_to_py(deparse1(x), convert))
  add("py_to_r", "pandas.DataFrame", function(x) {
    parts <- plain(x)
    cell <- function(value) if (is.null(value)) NA else value
    columns <- lapply(parts[[3]], function(values) unlist(lapply(values, cell)))
    names(columns) <- unlist(parts[[2]])
    data.frame(columns, row.names = unlist(parts[[1]]), check.names = FALSE)
  })
  add("py_to_r", "pandas.Series", function(x) {
    parts <- plain(x)
    stats::setNames(unlist(parts[[3]]), unlist(parts[[1]]))
  })
  # A reticulate that cannot convert NumPy's arrays would garble the tables of pandas 2.
  if (inherits(reticulate::py_eval("__import__('numpy').zeros(1)"), "python.builtin.object"))
    reticulate::register_class_filter(function(classes) {
      sub("^pandas[.]core[.](frame|series)[.](DataFrame|Series)$", "pandas.\\\\2", classes)
    })
  invisible(NULL)
}"""


def is_called_from_r() -> bool:
    return "rpycall" in sys.modules and hasattr(sys.modules["__main__"], "r")


def _plain(table: Any) -> list[list[Any]]:
    """The labels of the rows and of the columns, and the columns."""
    frame = pd.DataFrame(table)
    rows = [": ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in frame.index]
    cells = frame.astype(object).where(frame.notna(), None)
    return [rows, [*map(str, frame.columns)], cells.to_numpy().T.tolist()]


def teach_reticulate() -> None:
    """It cannot pass a formula, nor in older versions take back a table."""
    if is_called_from_r():
        sys.modules["__main__"].r[_METHODS](_plain)
