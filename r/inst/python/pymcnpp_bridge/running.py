"""Run one verb, and tell R all that came of it."""

import traceback
import warnings
from typing import Any

from pymc_npp import AccuracyWarning
from pymcnpp_bridge import to_r
from pymcnpp_bridge.from_r import evaluate
from pymcnpp_bridge.functions import RError
from pymcnpp_bridge.guards import interrupts_without_r, progress_from_one_thread
from pymcnpp_bridge.nodes import Node
from pymcnpp_bridge.wording import in_r_terms

_EXPECTED = (ValueError, TypeError, OSError)  # their messages are written for users


def run(call: Node, returns: str) -> dict[str, Any]:
    """`returns` names a function of `to_r`. Nothing is raised, since R signals its own way."""
    outcome: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught, progress_from_one_thread():
        try:
            with interrupts_without_r():
                outcome["value"] = getattr(to_r, returns)(evaluate(call))
        except KeyboardInterrupt as error:
            outcome["interrupt"] = " ".join(_notes(error))
        except Exception as error:
            outcome["error"] = _described(error)
    distinct = {str(each.message): each.category for each in caught}
    outcome["warnings"] = [
        {"message": in_r_terms(message), "is_accuracy": issubclass(category, AccuracyWarning)}
        for message, category in distinct.items()
    ]
    return outcome


def interrupt() -> None:
    """reticulate turns this into R's own interrupt, and forgets the one that it has seen."""
    raise KeyboardInterrupt


def _notes(error: BaseException) -> list[str]:
    return [in_r_terms(note) for note in getattr(error, "__notes__", ())]


def _described(error: Exception) -> dict[str, Any]:
    cause = str(error) if isinstance(error, _EXPECTED) else f"{type(error).__name__}: {error}"
    return {
        "message": " ".join([in_r_terms(cause), *_notes(error)]),
        "notes": " ".join(_notes(error)),
        "is_from_r": isinstance(error, RError),
        "traceback": "".join(traceback.format_exception(error)),
    }
