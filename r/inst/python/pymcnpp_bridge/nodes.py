"""What both directions share."""

from typing import Any

Node = dict[str, Any]

DOUBLE = "<f8"  # every vector crosses as such bytes: text as positions among its distinct values
DRAW_COLUMNS = (".chain", ".iteration", ".draw")
