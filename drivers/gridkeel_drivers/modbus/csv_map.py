"""Point maps as CSV: one row for each point, one column for each of its keys.

It reads what spreadsheets really save: any of their encodings and separators, and numbers in any locale.
"""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from itertools import zip_longest
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.modbus.pointmap import Point

MAX_BYTES = 2**20
_SEPARATORS = ",;\t|"
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")

_REQUIRED = ("signal", "register", "address")
COLUMNS = (*_REQUIRED, "type", "scale", "unit", "word_order", "byte_order", "readback_register", "readback_address")
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_VERBATIM = ("signal", "unit")  # case matters: mHz is not MHz
_MAX_PROBLEMS = 20
_MAX_SHOWN = 40


def read_text(path: Path, source: str) -> str:
    """The text of a CSV file, which messages call `source`. Raises DriverError.

    A code page cannot be told from the bytes, so what is not Unicode becomes the replacement character.
    """
    try:
        if path.exists() and not path.is_file():
            raise DriverError(f"{source}: this is a folder or a device, not a file")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", error)
        raise DriverError(f"{source}: cannot be read: {why} (the path is relative to the site file)") from None
    if len(data) > MAX_BYTES:
        raise DriverError(f"{source}: the file is larger than the limit of {MAX_BYTES // 2**20} MiB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DriverError(f'{source}: this is a workbook (save the sheet as "CSV UTF-8")')
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, errors="replace")


def split(text: str, separator: str) -> list[list[str]]:
    """The rows as a spreadsheet numbers them, less a `sep=` line. Raises csv.Error."""
    text = re.sub(r"\r\r\n|\r\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\x00"))
    text = re.sub(r'\A"?sep=.*\n', "", text, flags=re.IGNORECASE)
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return [[_unprotected(cell) for cell in row] for row in rows]


def _unprotected(cell: str) -> str:
    # macOS may save an accent apart from its letter, and the name would look right and match nothing.
    cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE).strip()
    if formula := re.fullmatch(r'="([^"]*)"', cell):
        return formula[1]
    return cell.removeprefix("'")


def _protected(cell: str) -> str:
    """With the apostrophe that keeps a spreadsheet from running it as a formula."""
    return f"'{cell}" if re.match(r"[=+\-@'\s]", cell) else cell


def number(cell: str, separator: str) -> float:
    """The number in a cell of a file with this separator. Raises ValueError, with what is wrong and the way out."""
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", text):
        return float(int(text, 16))
    if not _NUMBER.fullmatch(text):
        raise ValueError("is not a number (write digits only, with no thousands separator)")
    value = float(text.replace(",", "."))
    # Where commas part the cells, a point is the decimal mark.
    if (mark := _MAYBE_THOUSANDS.fullmatch(text)) and (mark[1], separator) != (".", ","):
        whole = text.replace(mark[1], "")
        decimal = f"{value:g}" if value.is_integer() else f"{text}0"
        raise ValueError(f"could be {whole} or {value:g} (write {whole} or {decimal})")
    return value


def read_points(text: str, source: str) -> list[dict[str, Any]]:
    """The points as a site file would list them. Raises DriverError, with a line for each problem."""
    separator, rows, top = _find_header(text, source)
    header = [_column(cell) for cell in rows[top]]
    problems = [f"row {top + 1}: {what}" for what in _header_problems(header, rows[top])]
    points = []
    for row_number, row in enumerate([] if problems else rows[top + 1 :], start=top + 2):
        # A header comes again where two sheets were joined.
        if [_column(cell) for cell in row] != header:
            point, faults = _point(header, row, separator)
            points += [point] if point else []
            problems += [f"row {row_number}: {what}" for what in faults]
    if not points and not problems:
        problems.append("there are no points below the header (add a row for each)")
    if len(problems) > _MAX_PROBLEMS:
        problems[_MAX_PROBLEMS:] = [f"and {len(problems) - _MAX_PROBLEMS} more problems"]
    if problems:
        raise DriverError("\n".join(f"{source}: {problem}" for problem in problems))
    return points


def write_points(points: Sequence[Point]) -> str:
    """The points as CSV text, to be saved as UTF-8.

    Beyond ASCII it starts with the byte-order mark, without which Excel misreads it.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    for point in points:
        cells = point.model_dump(exclude_none=True)
        cells["scale"] = repr(point.scale).removesuffix(".0")
        cells |= {f"readback_{key}": value for key, value in cells.pop("readback", {}).items()}
        writer.writerow(_protected(str(cells.get(column, ""))) for column in COLUMNS)
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()


def _column(cell: str) -> str:
    return re.sub(r"[\s_.-]+", "_", cell.lower())


def _find_header(text: str, source: str) -> tuple[str, list[list[str]], int]:
    """The separator, the rows, and the index of the first that names at least two of the required columns."""
    if "\x00" in text.rstrip("\x00"):
        raise DriverError(f'{source}: this is not a text file (save the sheet as "CSV UTF-8")')
    for separator in _SEPARATORS:
        try:
            rows = split(text, separator)
        except csv.Error:
            raise DriverError(f"{source}: a cell is too long (look for a quote that is never closed)") from None
        for index, row in enumerate(rows):
            if len(set(_REQUIRED).intersection(map(_column, row))) >= 2:
                return separator, rows, index
    raise DriverError(f"{source}: there is no header (add a row that names the columns {', '.join(_REQUIRED)})")


def _is_remark(column: str) -> bool:
    return column in _REMARKS or column.startswith("#")


def _header_problems(header: Sequence[str], cells: Sequence[str]) -> Iterator[str]:
    for index, column in enumerate(header):
        if column in COLUMNS and column in header[:index]:
            yield f'there are two columns "{column}" (keep one)'
        elif column and column not in COLUMNS and not _is_remark(column):
            # Passing over it could drop a scale that goes by another name.
            close = get_close_matches(column, COLUMNS, n=1)
            hint = f'did you mean "{close[0]}"?' if close else f"the columns are {', '.join(COLUMNS)};"
            yield f"unknown column {_shown(cells[index])} ({hint} put # before a name to have its column passed over)"
    yield from (f'the column "{column}" is missing (add it)' for column in _REQUIRED if column not in header)


def _point(header: Sequence[str], row: Sequence[str], separator: str) -> tuple[dict[str, Any], list[str]]:
    """Empty for a row with nothing but remarks."""
    filled = [(column, cell) for column, cell in zip_longest(header, row, fillvalue="") if cell]
    if any(_swallows(cell) for _, cell in filled):
        return {}, ["a cell runs over the rows below it (close its quote)"]
    cells = {column: cell for column, cell in filled if not _is_remark(column)}
    if not cells or (len(cells) == 1 and row[0].startswith("#")):
        return {}, []
    if "" in cells:
        return {}, [
            f"{_shown(cells[''])} is in a column with no name (name it, or quote a cell that holds a separator)"
        ]
    point: dict[str, Any] = {}
    faults: dict[str, str] = {}
    for column, cell in cells.items():
        place = point.setdefault("readback", {}) if column.startswith("readback_") else point
        try:
            place[column.removeprefix("readback_")] = _value(column, cell, separator)
        except ValueError as error:
            faults[column] = f"{column}: {_shown(cell)} {error}"
    for column, what in _refusals(point, cells):
        faults.setdefault(column, what)
    return point, list(faults.values())


def _swallows(cell: str) -> bool:
    """Whether a cell of several lines holds what looks like further points."""
    return re.search(r"\n.*[,;\t|]\W*(input|holding|coil|discrete)\W*[,;\t|]", cell, re.IGNORECASE) is not None


def _value(column: str, cell: str, separator: str) -> str | float:
    if _UNDECODED in cell:
        raise ValueError('is in a code page that cannot be told from the file (save the sheet as "CSV UTF-8")')
    if column == "scale":
        return number(cell, separator)
    if column.endswith("address"):
        # With no separator to go by, "1.000" is refused: nobody writes an address with three decimals.
        if not (address := number(cell, "")).is_integer():
            raise ValueError("is not a whole number (write digits only, with no thousands separator)")
        return int(address)
    return cell if column in _VERBATIM else cell.lower()


def _refusals(point: Mapping[str, Any], cells: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    try:
        Point.model_validate(point)
    except ValidationError as error:
        for fault in error.errors():
            column = "_".join(map(str, fault["loc"]))
            what = fault["msg"].replace("Input should", "must").removeprefix("Value error, ").replace("'", '"')
            if column in cells:
                yield column, f"{column}: {what}, not {_shown(cells[column])}"
            else:
                yield column, f"{column} is empty (fill it in)"


def _shown(cell: str) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in cell[:_MAX_SHOWN])
    return f'"{text}..."' if len(cell) > _MAX_SHOWN else f'"{text}"'
