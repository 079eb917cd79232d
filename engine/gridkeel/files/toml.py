"""From a file to TOML tables."""

import re
import tomllib
from pathlib import Path
from typing import Any

from gridkeel.errors import SiteError, quoted
from gridkeel.files.text import UNDECODED, read_text

MAX_BYTES = 4 * 2**20
MAX_KEY_PARTS = 64
# tomllib takes time and memory as the square of a dotted key's parts: a line of 16 kB would cost 400 MB.
_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^[ \t]*+\[{{0,2}}|[{{,])(?:{_PART}\.){{{MAX_KEY_PARTS}}}", re.MULTILINE)
_HINTS = (
    (UNDECODED, "the text is not UTF-8: save the file as UTF-8"),
    ("[\u201c\u201d\u2018\u2019]", "use straight quotes, not typographic ones"),
    ("[\u00a0\u2009\u202f\u200b\ufeff]", "the line holds a no-break or invisible space: retype it"),
    ("[\u2212\u2013]", "use a plain hyphen as the minus sign"),
    ("^(```|~~~)", "remove the Markdown fence around the text"),
    (r'"[^"]*\\[^"]', "write a path with / in place of \\, or put it in single quotes"),
    (r"=\s*-?\d+,\d", "write numbers with a decimal point and no thousands separator"),
    (r"=\s*-?\.\d", "write a zero before the decimal point"),
    (r"=\s*-?[\d.]+\s*[A-Za-z%]", "give the number alone: the unit is in the key's name"),
    (r"=\s*[A-Za-z]", "put text in double quotes, and write true and false in lower case"),
)


def read_document(
    path: Path, to_start: str = "`gridkeel examples four-bus` copies out a site to start from"
) -> dict[str, Any]:
    """The tables of a TOML file. Raises `SiteError`, with `to_start` as the way out if the file is empty."""
    text = read_text(path, MAX_BYTES)
    if found := _LONG_KEY.search(text):
        line = text.count("\n", 0, found.end()) + 1
        raise SiteError(str(path), [f"line {line}: a dotted key has more than the limit of {MAX_KEY_PARTS} parts"])
    try:
        document = tomllib.loads(text)
        garbled = UNDECODED in repr(document)
    except tomllib.TOMLDecodeError as error:
        raise SiteError(str(path), [_syntax_problem(text, str(error))]) from None
    except (RecursionError, ValueError):
        raise SiteError(str(path), ["not valid TOML: a value is too long or nested too deeply"]) from None
    if garbled:
        lines = [k for k, line in enumerate(text.split("\n"), 1) if UNDECODED in line and line.lstrip()[0] != "#"]
        raise SiteError(str(path), [f"line {lines[0] if lines else 1}: the text is not UTF-8: save the file as UTF-8"])
    if not document:
        raise SiteError(str(path), [f"the file is empty: {to_start}"])
    return document


def _syntax_problem(text: str, message: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)", message)
    if place is None:
        return f"not valid TOML: {message}"
    line = text.split("\n")[int(place[1]) - 1].strip()
    hint = next((f": {hint}" for pattern, hint in _HINTS if re.search(pattern, line[:500])), "")
    return f"line {place[1]}: not valid TOML ({message[: place.start()]}) in {quoted(line)}{hint}"
