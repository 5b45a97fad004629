"""Write the remedy of a message as R code."""

import ast
import re
from typing import Any

_WORDS = {"None": "NULL", "True": "TRUE", "False": "FALSE", "dict": "named list"}
_PYTHON = re.compile(
    r"(?P<quoted>(?<!\w)(?:'[^']*'|\"[^\"]*\")(?!\w))"  # the user's own text, which stays
    r"|(?P<dict>\{(?:[^{}]|\{[^{}]*\})*\})"
    r"|pm\.(?P<dist>\w+)\.dist(?:\((?P<parameters>[^()]*)\))?"
    r"|(?P<any_dist>\.dist\(\))"
    r"|(?P<verb>\b(?:npp\.\w+|published\.(?:arms|curve|estimate))\b)"
    rf"|\b(?P<word>{'|'.join(_WORDS)})\b"
)


def in_r_terms(message: str) -> str:
    return _PYTHON.sub(_replaced, message)


def _replaced(found: re.Match[str]) -> str:
    if found["dict"]:
        try:
            return _literal(ast.literal_eval(found["dict"]))
        except (ValueError, SyntaxError):
            return found[0]
    if found["dist"]:
        parameters = f", {found['parameters']}" if found["parameters"] else ""
        return f'npp_dist("{found["dist"]}"{parameters})'
    if found["any_dist"]:
        return "npp_dist()"
    if found["verb"]:
        return f"npp_{found['verb'].removeprefix('npp.').replace('.', '_')}()"
    return _WORDS[found["word"]] if found["word"] else found[0]


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        entries = [f'"{name}" = {_literal(each)}' for name, each in value.items()]
        return f"list({', '.join(entries)})"
    if isinstance(value, list | tuple):
        return f"c({', '.join(map(_literal, value))})"
    return _WORDS.get(repr(value), repr(value))
