"""MATLAB text as tokens, without its comments and continuations."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from gridkeel.errors import quoted
from gridkeel.files.text import UNDECODED
from gridkeel.netfiles.draft import UnreadableError

Kind = Literal["number", "name", "text", "symbol", "row", "end"]

_NUMBER = r"(?:[0-9]++(?:\.(?![*/^]|\.\.)[0-9]*+)?+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+"
_TOKEN = re.compile(
    rf"""(?P<space>\s*+)(?:
      (?P<comment>[%\#]|$) | (?P<more>\.\.\.)
    | (?P<number>{_NUMBER}(?!\w|\.[0-9]))
    | (?P<name>[A-Za-z][A-Za-z0-9_]*+(?:\.[A-Za-z][A-Za-z0-9_]*+)*+)
    | (?P<text>(?<![\w)\]}}'.])'(?:[^']|'')*+'|"(?:[^"]|"")*+")
    | (?P<symbol>\.?[*/^]|[-+=:;,~'()\[\]{{}}])
    | (?P<other>\S+))""",
    re.VERBOSE,
)
# Nearly every line of a case is a row of plain numbers. Taking it whole is some twenty times quicker.
_ROW = re.compile(rf"\s*+((?:[-+]?{_NUMBER}(?:\s*+,\s*+|\s++|(?=[;%]|$)))++);?\s*+(?:%|$)")


class Token(NamedTuple):
    kind: Kind
    text: str  # a line's end is the symbol "\n"
    line: int
    spaced: bool  # space before it, which separates the entries of a matrix


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    opened: list[int] = []
    for number, line in enumerate(text.split("\n"), 1):
        if (bare := line.strip()) in ("%{", "#{"):
            opened.append(number)
        elif opened and bare in ("%}", "#}"):
            opened.pop()
        elif not opened and not bare.startswith(("%", "#")):
            yield number, line
    if opened:
        raise UnreadableError(f"line {opened[0]}: this block comment is never closed")


def tokens(text: str) -> Iterator[Token]:
    """The tokens of the text, and then "end" tokens without end. Raises `UnreadableError` at what is no token."""
    number, continued = 1, False
    for number, line in _code_lines(text):
        if not continued and (row := _ROW.match(line)):
            yield Token("row", row[1], number, True)
            continue
        for found in _TOKEN.finditer(line):
            match kind := found.lastgroup:
                case "comment" | "more":
                    continued = kind == "more"
                    break
                case "number" | "name" | "text" | "symbol":
                    yield Token(kind, found[kind], number, bool(found["space"]) or found.start() == 0)
                case _ if UNDECODED in found["other"]:
                    raise UnreadableError(f"line {number}: the text is not UTF-8: save the file as UTF-8")
                case _:
                    raise UnreadableError(f"line {number}: {quoted(found['other'])} is not understood")
        if not continued:
            yield Token("symbol", "\n", number, False)
    while True:
        yield Token("end", "", number, False)
