"""From the bytes that a spreadsheet saved to a header and numbered rows of trimmed cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from gridkeel.errors import SiteError
from gridkeel.files.text import decode

MAX_BYTES = 8 * 2**20
MAX_ROWS = 110_000  # a year of five-minute steps
MAX_CELLS = 1_000_000
MAX_COLUMNS = 5000
HEADER_WITHIN = 50
_SEPARATORS = ",;\t|"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", **dict.fromkeys("\ufeff\u200b\u200e\u200f")})


class Row(NamedTuple):
    number: int  # as a spreadsheet shows it
    cells: list[str]  # up to the last that is filled

    def cell(self, index: int) -> str:
        """The text in this column, counted from zero. It is empty past the end of the row."""
        return self.cells[index] if index < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    separator: str
    header: Row
    rows: list[Row]


def plain(cell: str) -> str:
    """A cell without what only looks different: full-width digits, odd spaces, accents stored apart, marks for text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_PLAIN)
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def read_table(data: bytes, source: str, likeness: Callable[[list[str]], int]) -> Table:
    """The header and the rows below it, from the bytes of a CSV file. Raises `SiteError` under the name `source`.

    The header is the first of the rows that `likeness` rates highest, and its separator is the file's.
    """
    if len(data) > MAX_BYTES:
        raise SiteError(source, [f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB (send fewer days)"])
    if data.startswith(_WORKBOOKS):
        raise SiteError(source, ['this is a workbook (save the sheet as "CSV UTF-8")'])
    try:
        text, separators = decode(data, source), _SEPARATORS
    except SiteError:
        raise SiteError(source, ['this is not text: it has NUL bytes (save the sheet as "CSV UTF-8")']) from None
    if not text.strip():
        raise SiteError(source, ["the file is empty"])
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t ]*\n', text, re.IGNORECASE):
        text, separators = text[declared.end() :], declared[1]  # a spreadsheet does not show this line
    tops = [(separator, row) for separator in separators for row in _top(text, source, separator)]
    rating, best = max(((likeness(row.cells), -k) for k, (_, row) in enumerate(tops)), default=(0, 0))
    if not rating:
        raise SiteError(source, [f'there is no header in the first {HEADER_WITHIN} rows (add one: "time,load,pv")'])
    separator, header = tops[-best]
    rows: list[Row] = []
    cells = 0
    for row in _rows(text, source, separator):
        # The header comes again where two sheets were joined.
        if row.number > header.number and row.cells != header.cells and not _is_comment(row):
            rows.append(row)
            cells += max(len(row.cells), len(header.cells))
            if len(rows) > MAX_ROWS or cells > MAX_CELLS:
                limit = f"{MAX_ROWS} rows" if len(rows) > MAX_ROWS else f"{MAX_CELLS} cells"
                raise SiteError(source, [f"row {row.number}: this is past the limit of {limit} (send fewer days)"])
    return Table(separator, header, rows)


def _top(text: str, source: str, separator: str) -> Iterator[Row]:
    try:
        yield from islice(_rows(text, source, separator), HEADER_WITHIN)
    except SiteError:
        # If this is the file's separator after all, the fault comes again when the whole file is read.
        return


def _rows(text: str, source: str, separator: str) -> Iterator[Row]:
    number = 0
    try:
        for number, raw in enumerate(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1):
            if not any(raw):
                continue
            if any(raw[MAX_COLUMNS:]):
                raise SiteError(source, [f"row {number}: this is wider than the limit of {MAX_COLUMNS} columns"])
            if any("\n" in cell and _swallows(cell, separator) for cell in raw):
                raise SiteError(source, [f"row {number}: a cell runs over the rows below it (close its quote)"])
            cells = [cell and plain(cell) for cell in raw[:MAX_COLUMNS]]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells)
    except csv.Error:
        raise SiteError(source, [f"row {number + 1}: a cell is too long (look for a quote left open)"]) from None


def _swallows(cell: str, separator: str) -> bool:
    return any(line.count(separator) >= 2 and re.search(r"\d", line) for line in cell.split("\n")[1:])


def _is_comment(row: Row) -> bool:
    """Not every leading # makes one: a spreadsheet writes #REF! and ##### for values that it has lost."""
    return row.cells[0].startswith("# ") or (len(row.cells) == 1 and row.cells[0].startswith(("#", "```")))
