"""Read the text of a formula into a tree, by R's grammar. No part of it is ever run as code."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

MOST_CHARACTERS, MOST_DEPTH = 20_000, 100

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?"
_TEXT = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_NAME = r"`[^`]+`|[\w.]+(?:::[\w.]+)?"
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER}(?![\w.]))|(?P<text>{_TEXT})|(?P<name>{_NAME})"
    r"|(?P<sign>%[^%\s]*%|[<>=!]=|<-|&&|\|\||\*\*|\S)"
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# How tightly each operator binds, as in R's help page on Syntax.
_BETWEEN = {"~": 1, "|": 2, "&": 3, **dict.fromkeys(COMPARISONS, 5), "+": 6, "-": 6, "*": 7, "/": 7}
_BETWEEN |= {"%in%": 8, "%%": 8, "%/%": 8, ":": 9, "^": 11, "**": 11}
_BEFORE = {"~": 1, "!": 4, "+": 10, "-": 10}
_WORDS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "NA": None, "Inf": 1e999}
_ADVICE = {
    "&&": "Write & for each patient's 'and'.",
    "||": "Write | for each patient's 'or'.",
    "<-": "Write < - with a space, for 'below a negative number'.",
    "=": "Write == to compare.",
    "$": "Name the column alone.",
}


@dataclass(frozen=True)
class Literal:
    value: float | str | bool | None  # None is R's NA
    text: str = field(compare=False)


@dataclass(frozen=True)
class Column:
    text: str


@dataclass(frozen=True)
class Call:
    """A function, an operator, or "(" for a pair of brackets."""

    name: str
    arguments: tuple["Node", ...]
    keywords: tuple[str, ...]  # one for each argument, empty if it goes by position
    text: str = field(compare=False)
    depth: int = field(compare=False)


Node = Literal | Column | Call


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from walk(argument)


def columns_of(*nodes: Node) -> list[str]:
    """Each once, in the order in which they are written."""
    names = (each.text for node in nodes for each in walk(node) if isinstance(each, Column))
    return list(dict.fromkeys(names))


def formula_error(text: str, problem: str) -> ValueError:
    shown = text if len(text) <= 200 else f"{text[:200]}..."
    return ValueError(f"In the formula {shown!r}, {problem}")


def parse(text: str) -> Node:
    if len(text) > MOST_CHARACTERS:
        raise formula_error(text, f"there are over {MOST_CHARACTERS:,} characters. Shorten it.")
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    if parser.word:
        raise parser.unexpected()
    return tree


class _Parser:
    """Precedence climbing, with one token of lookahead."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = list(_TOKEN.finditer(text))
        self._at = 0

    @property
    def word(self) -> str:
        """The next token, which is empty at the end."""
        return self._tokens[self._at][0] if self._at < len(self._tokens) else ""

    def unexpected(self) -> ValueError:
        if not self.word:
            return formula_error(self._text, "a term or a closing bracket is missing at the end.")
        advice = _ADVICE.get(
            self.word, "Look for a missing term, + or bracket. Put an awkward name in backticks."
        )
        position = self._tokens[self._at].start() + 1
        return formula_error(
            self._text, f"{self.word!r} at character {position} cannot be read. {advice}"
        )

    def _too_deep(self) -> ValueError:
        return formula_error(
            self._text, f"over {MOST_DEPTH} brackets or operators are nested. Simplify it."
        )

    def _take(self, expected: str) -> None:
        if self.word != expected:
            raise self.unexpected()
        self._at += 1

    def _call(
        self, name: str, arguments: list[Node], first: int, keywords: list[str] | None = None
    ) -> Call:
        """`first` is the token at which it began."""
        depth = 1 + max((each.depth for each in arguments if isinstance(each, Call)), default=0)
        if depth > MOST_DEPTH:
            raise self._too_deep()
        text = self._text[self._tokens[first].start() : self._tokens[self._at - 1].end()]
        return Call(name, tuple(arguments), tuple(keywords or [""] * len(arguments)), text, depth)

    def expression(self, weakest: int, depth: int) -> Node:
        """Take in every operator that binds more tightly than `weakest`."""
        if depth > MOST_DEPTH:
            raise self._too_deep()
        first = self._at
        left = self._operand(depth)
        while (strength := _BETWEEN.get(self.word, 0)) > weakest:
            name = "^" if self.word == "**" else self.word
            self._at += 1
            # A power alone groups from the right.
            right = self.expression(strength - 1 if name == "^" else strength, depth + 1)
            if name in COMPARISONS and self.word in COMPARISONS:
                raise formula_error(self._text, "comparisons are chained. Join them with &.")
            if name == "+" and is_call(left, "+") and len(arguments_of(left)) > 1:
                # A long sum stays flat, so that hundreds of terms are not hundreds of levels.
                left = self._call(name, [*arguments_of(left), right], first)
            else:
                left = self._call(name, [left, right], first)
        return left

    def _operand(self, depth: int) -> Node:
        first, word = self._at, self.word
        kind = self._tokens[first].lastgroup if word else "sign"
        if kind == "sign" and word not in (*_BEFORE, "("):
            raise self.unexpected()
        self._at += 1
        if word in _BEFORE:
            return self._call(word, [self.expression(_BEFORE[word], depth + 1)], first)
        if word == "(":
            inner = self.expression(0, depth + 1)
            self._take(")")
            return self._call("(", [inner], first)
        if kind == "number":
            return Literal(float(word.removesuffix("L")), word)
        if kind == "text":
            return Literal(self._unquoted(word), word)
        if self.word == "(":
            return self._function(word, first, depth)
        if word == ".":
            raise formula_error(self._text, "the dot is not supported. List the columns.")
        return Literal(_WORDS[word], word) if word in _WORDS else Column(word.strip("`"))

    def _unquoted(self, word: str) -> str:
        """R's deparse writes a character beyond ASCII by its code, in some locales."""

        def escaped(match: re.Match[str]) -> str:
            if match[1] in "\\\"'":
                return match[1]
            if len(match[1]) == 5:
                return chr(int(match[1][1:], 16))
            raise formula_error(self._text, f"{word} has an escape. Type the character itself.")

        return re.sub(r"\\(u[0-9a-fA-F]{4}|.)", escaped, word[1:-1])

    def _function(self, word: str, first: int, depth: int) -> Call:
        self._take("(")
        arguments: list[Node] = []
        keywords: list[str] = []
        while self.word != ")":
            if arguments:
                self._take(",")
            following = self._tokens[self._at + 1 : self._at + 2]
            if following and following[0][0] == "=":
                keywords.append(self.word)
                self._at += 2
            else:
                keywords.append("")
            arguments.append(self.expression(0, depth + 1))
        self._take(")")
        name = word.rpartition("::")[2].removeprefix("np.")
        return self._call(name, arguments, first, keywords)


def is_call(node: Node, *names: str) -> bool:
    return isinstance(node, Call) and node.name in names


def arguments_of(node: Node) -> tuple[Node, ...]:
    return node.arguments if isinstance(node, Call) else ()


def unbracketed(node: Node) -> Node:
    while is_call(node, "("):
        [node] = arguments_of(node)
    return node
