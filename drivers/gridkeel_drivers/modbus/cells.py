"""CSV as spreadsheets save it: encodings, separators, and numbers in any locale."""

import codecs
import csv
import io
import re
import unicodedata
from pathlib import Path

from gridkeel_drivers.errors import DriverError

MAX_BYTES = 2**20
SEPARATORS = ",;\t|"
UNDECODED = "\N{REPLACEMENT CHARACTER}"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")


def read_text(path: Path, source: str) -> str:
    """A code page cannot be told from the bytes, so what is neither UTF-8 nor UTF-16 becomes UNDECODED."""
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


def protected(cell: str) -> str:
    """With the apostrophe that keeps a spreadsheet from running it as a formula."""
    return f"'{cell}" if re.match(r"[=+\-@'\s]", cell) else cell


def number(cell: str, separator: str) -> float:
    """Raises ValueError, saying what is wrong with the cell and the way out."""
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
