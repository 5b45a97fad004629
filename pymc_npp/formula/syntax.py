"""Read R's formula into Python expressions, which formulaic then turns into terms.

Columns get names of our own, and only listed functions may be called, so no label is ever code.
"""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from pymc_npp.common import listed
from pymc_npp.formula.functions import FUNCTIONS

_TOKEN = re.compile(
    r"""`[^`]+`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?"""
    r"""|[\w.]+(?:::[\w.]+)?|%in%|[<>=!]=|&&?|\|\|?|\*\*|\S"""
)
_WORDS = {
    "^": "**",
    "&": "and",
    "|": "or",
    "!": "not",
    "%in%": "in",
    "TRUE": "True",
    "FALSE": "False",
}
_ALLOWED = (ast.Call, ast.keyword, ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare)
_ALLOWED_PARTS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load, ast.List)


@dataclass(frozen=True)
class Expression:
    text: str  # as the user wrote it
    code: str
    columns: frozenset[str]


@dataclass
class Parsed:
    """`terms` are products of expressions, without the intercept."""

    text: str
    names: dict[str, str] = field(default_factory=dict)  # our name for each column
    wrapper: str = ""  # Surv or cbind, if the left side has one
    outcomes: list[Expression] = field(default_factory=list)
    terms: list[tuple[Expression, ...]] = field(default_factory=list)
    offsets: list[Expression] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)
    labels: list[tuple[str, str]] = field(
        default_factory=list
    )  # a column, and text that it may equal

    def column(self, name: str) -> Expression:
        code = self.names.setdefault(name, f"_npp{len(self.names)}_")
        return Expression(name, code, frozenset([name]))

    @property
    def covariates(self) -> list[str]:
        """The columns that the right side reads."""
        read = {name for each in sum(self.terms, tuple(self.offsets)) for name in each.columns}
        return [name for name in self.names if name in read or name in self.groups]

    def error(self, problem: str) -> ValueError:
        return ValueError(f"In the formula {self.text!r}, {problem}")


def parse(text: Any, has_outcome: bool = True) -> Parsed:
    if not isinstance(text, str):
        raise TypeError(f"The formula must be text, such as 'y ~ arm + age', not {text!r}.")
    parsed, tokens = Parsed(" ".join(text.split())), list(_TOKEN.finditer(text))
    sides = list(_split(tokens, "~"))
    if len(sides) != 2 or bool(sides[0]) != has_outcome:
        raise parsed.error("there must be an outcome, one ~, and then the terms.")
    if has_outcome:
        _read_left(parsed, sides[0])
    _read_right(parsed, sides[1])
    return parsed


Tokens = list[re.Match[str]]


def _split(tokens: Tokens, separator: str) -> Iterator[Tokens]:
    start = depth = 0
    for at, token in enumerate(tokens):
        depth += (token[0] in "([") - (token[0] in ")]")
        if token[0] == separator and not depth:
            yield tokens[start:at]
            start = at + 1
    yield tokens[start:]


def _closing(parsed: Parsed, tokens: Tokens, opening: int) -> int:
    depth = 0
    for at in range(opening, len(tokens)):
        if not (depth := depth + (tokens[at][0] == "(") - (tokens[at][0] == ")")):
            return at
    raise parsed.error("a bracket is not closed.")


def _is_name(word: str) -> bool:
    return bool(re.fullmatch(r"`.+`|(?!\.?\d)[\w.]+(::[\w.]+)?", word))


def _read_left(parsed: Parsed, tokens: Tokens) -> None:
    head, parts = tokens[0][0].removeprefix("survival::"), [tokens]
    if head in ("Surv", "cbind") and len(tokens) > 2:
        parsed.wrapper, parts = head, list(_split(tokens[2:-1], ","))
        keywords = [part[0][0] if len(part) > 2 and part[1][0] == "=" else "" for part in parts]
        parts = [
            part[2:] if keyword else part for part, keyword in zip(parts, keywords, strict=True)
        ]
        if head == "Surv" and not set(keywords) <= {"", "time", "event"}:
            raise parsed.error("Surv takes a time and an event alone: times are right-censored.")
        parts = (
            parts[::-1]
            if head == "Surv" and (keywords[0] == "event" or keywords[-1] == "time")
            else parts
        )
    parsed.outcomes = [_expression(parsed, part) for part in parts]


def _read_right(parsed: Parsed, tokens: Tokens) -> None:
    atoms: dict[str, Expression | None] = {}  # None is no term of the design
    skeleton, at = [], 0
    while at < len(tokens):
        word, is_call = tokens[at][0], at + 1 < len(tokens) and tokens[at + 1][0] == "("
        end = _closing(parsed, tokens, at + 1) if _is_name(word) and is_call else at
        inner = tokens[at + 1 : _closing(parsed, tokens, at)] if word == "(" else []
        sides = [[token[0] for token in side] for side in _split(inner, "|")]
        if len(sides) > 1:
            if (
                len(sides) > 2
                or sides[0] != ["1"]
                or len(sides[1]) != 1
                or not _is_name(sides[1][0])
            ):
                raise parsed.error(
                    "a random effect must be an intercept by one column: (1 | site)."
                )
            parsed.groups.append(parsed.column(sides[1][0].strip("`")).text)
            end, atom = at + len(inner) + 1, None
        elif word == "offset" and is_call:
            parsed.offsets.append(_expression(parsed, tokens[at + 2 : end]))
            atom = None
        elif _is_name(word):
            atom = _expression(parsed, tokens[at : end + 1])
        elif re.fullmatch(r"\d+|[-+*/:^()]|\*\*|%in%", word):
            skeleton.append(word)
            at += 1
            continue
        else:
            raise parsed.error(f"{word!r} has no meaning between terms. Put it inside I(...).")
        same = (name for name, old in atoms.items() if atom and old and old.code == atom.code)
        skeleton.append(name := next(same, f"x{len(atoms)}"))
        atoms.setdefault(name, atom)
        at = end + 1
    try:
        terms = [
            [factor.expr for factor in term.factors] for term in Formula(" ".join(skeleton) or "1")
        ]
    except FormulaicError:
        raise parsed.error("the right side cannot be read. Look for a missing term or +.") from None
    if ["1"] not in terms:
        raise parsed.error("the intercept is taken out. Keep it: the effects are measured from it.")
    for names in terms[1:]:
        factors = [atom for name in names if (atom := atoms.get(name))]
        if len(factors) < len(names) and (len(names) > 1 or names[0] not in atoms):
            raise parsed.error("an offset or a random effect must be added alone, with +.")
        parsed.terms += [tuple(factors)] if factors else []
    if sum(names[0] in atoms and atoms[names[0]] is None for names in terms) < [
        *atoms.values()
    ].count(None):
        raise parsed.error("an offset or a random effect must be added alone, with +.")


def _expression(parsed: Parsed, tokens: Tokens) -> Expression:
    if not tokens:
        raise parsed.error("something is missing beside a comma or a bracket.")
    text, words, columns = tokens[0].string[tokens[0].start() : tokens[-1].end()], [], set()
    for token, following in zip(tokens, [*(each[0] for each in tokens[1:]), ""], strict=True):
        word = token[0]
        if word == ".":
            raise parsed.error("the dot is not supported. List the columns.")
        if _is_name(word) and following == "(":
            word = word.rpartition("::")[2].removeprefix("np.").replace(".", "_")
            if word not in FUNCTIONS:
                raise parsed.error(
                    f"{token[0]!r} is unknown. The functions are: {', '.join(FUNCTIONS)}."
                )
        elif _is_name(word) and following == "=":
            word = word.replace(".", "_").lower()
        elif _is_name(word) and word not in (*_WORDS, "True", "False"):
            columns.add(word.strip("`"))
            word = parsed.column(word.strip("`")).code
        words.append(_WORDS.get(word, word.removesuffix("L") if word[0].isdigit() else word))
    try:
        tree = _Vectorized().visit(ast.parse(" ".join(words), mode="eval").body)
    except SyntaxError:
        raise parsed.error(
            f"{text!r} cannot be read. Put a name with spaces in backticks."
        ) from None
    if not all(isinstance(node, _ALLOWED + _ALLOWED_PARTS) for node in ast.walk(tree)):
        raise parsed.error(
            f"{text!r} is more than arithmetic on {listed(sorted(columns))}. Make it a column."
        )
    by_code = {code: name for name, code in parsed.names.items()}
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and (name := by_code.get(getattr(node.left, "id", ""))):
            value = getattr(node.comparators[0], "value", None)
            parsed.labels += [(name, value)] if isinstance(value, str) else []
    return Expression(
        text.strip("`") if len(tokens) == 1 else text, ast.unparse(tree), frozenset(columns)
    )


class _Vectorized(ast.NodeTransformer):
    """R's & and | bind as loosely as Python's words for them, which do not take arrays."""

    def _call(self, name: str, *arguments: ast.expr) -> ast.Call:
        return ast.Call(ast.Name(name, ast.Load()), [*map(self.visit, arguments)], [])

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        return self._call("all_of" if isinstance(node.op, ast.And) else "any_of", *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return (
            self._call("none_of", node.operand)
            if isinstance(node.op, ast.Not)
            else self.generic_visit(node)
        )

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if isinstance(node.ops[0], ast.In):
            return self._call("is_element", node.left, *node.comparators)
        return self.generic_visit(node)
