"""Keep a Python result inside its R list, for the plots and pages that are asked for later."""

import io
import pickle
import sys
from typing import Any, NoReturn

import cloudpickle

import pymc_npp
from pymcnpp_bridge.functions import RFunction
from pymcnpp_bridge.nodes import Node


def _software() -> str:
    """A pickle holds the names of private classes, and may hold bytecode."""
    release = ".".join(pymc_npp.__version__.split(".")[:2])
    return f"pymc_npp {release} on Python {sys.version_info.major}.{sys.version_info.minor}"


def _lost(*arguments: Any) -> NoReturn:
    raise ValueError("A result does not keep an R function. Pass the discount that you made.")


class _Pickler(cloudpickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        return "an R function" if isinstance(value, RFunction) else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: Any) -> Any:
        return _lost


def kept(value: Any) -> Node:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return {"kind": "kept", "software": _software(), "bytes": bytearray(file.getbuffer())}


def restored(node: Node) -> Any:
    remedy = (
        "Its tables and text are whole. To draw it, save its page or pass it on, run its call "
        "again, or use the software that made it."
    )
    if node["software"] != _software():
        raise ValueError(f"This result is from {node['software']}, not {_software()}. {remedy}")
    try:
        return _Unpickler(io.BytesIO(node["bytes"])).load()
    except Exception as error:  # a library that has changed may raise anything
        raise ValueError(
            f"This result is from other versions of Python's libraries ({error}). {remedy}"
        ) from error
