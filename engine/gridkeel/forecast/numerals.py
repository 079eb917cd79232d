"""Numbers in any locale, without a guess at what 1,234 means."""

import math
import re
from collections.abc import Iterable, Mapping

_ABSENT = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none"))
_CELL = re.compile(
    r"(?P<sign>[+-]?)(?P<before>[$€£¥₹]?) ?(?P<inner>-?)(?P<digits>[0-9.,](?:[0-9.,' \u2019]{0,40}[0-9.,])?)"
    r"(?P<exponent>[eE][+-]?[0-9]{1,3})?(?P<trailing>-?) ?(?P<after>%|[$€£¥₹]|[kKM]?[wW]|pu|)"
)
_FORMS = {
    mark: re.compile(
        rf"[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+"
        rf"|[1-9][0-9]{{0,2}}([{other}' \u2019])[0-9]{{3}}(\1[0-9]{{3}})*([{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}


def _readings(digits: str) -> dict[str, str]:
    """The number as Python writes it, under each decimal mark that makes sense of it."""
    return {
        mark: re.sub(rf"[^0-9{mark}]", "", digits).replace(",", ".")
        for mark, form in _FORMS.items()
        if form.fullmatch(digits)
    }


def decimal_marks(cells: Iterable[str], separator: str) -> Mapping[str, str]:
    """The file's decimal mark, if it can be told, for a number such as 1.234 and for one such as 1,234."""
    shown: set[str] = set()
    for cell in set(cells):
        if parts := _CELL.fullmatch(cell.strip("()")):
            fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(parts["digits"])]
            shown.update(fitting if len(fitting) == 1 else ())
    if not shown and separator == ",":
        # A quoted "1,234" may still be either: a program that writes decimal commas quotes them too.
        return {".": "."}
    return dict.fromkeys(".,", shown.pop()) if len(shown) == 1 else {}


def number(cell: str, marks: Mapping[str, str]) -> tuple[float, str]:
    """The value, NaN for none, and the unit that stands beside it. Raises ValueError with the way out."""
    if cell.lower() in _ABSENT:
        return math.nan, ""
    bracketed = cell.startswith("(") and cell.endswith(")")
    parts = _CELL.fullmatch(cell[1:-1] if bracketed else cell)
    readings = _readings(parts["digits"]) if parts else {}
    signs = parts["sign"] + parts["inner"] + parts["trailing"] + "-" * bracketed if parts else ""
    if not parts or not readings or len(signs) > 1 or (parts["before"] and parts["after"]):
        raise ValueError("is not a number (write one, or leave the cell empty)")
    digits = parts["digits"]
    if len(set(readings.values())) == 1 or parts["exponent"]:
        text = min(readings.values(), key=float)
    elif mark := marks.get("." if "." in digits else ","):
        text = readings[mark]
    else:
        small, large = sorted(readings.values(), key=float)
        raise ValueError(f"could be {large} or {small} (write {large} or {digits}0)")
    return float(signs + text + (parts["exponent"] or "")), parts["before"] or parts["after"].lower()
