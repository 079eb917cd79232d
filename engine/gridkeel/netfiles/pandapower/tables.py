"""pandapower's JSON as plain tables.

pandapower's own loader imports the modules and builds the objects that a file names. Here those names are only text.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gridkeel.errors import quoted
from gridkeel.netfiles.draft import UnreadableError, check_size

_WAY_OUT = "write it with pandapower.to_json"
_READ = {"bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "xward", "load", "motor", "storage"}
_READ |= {"ext_grid", "gen", "sgen", "poly_cost", "pwl_cost"}
_READ |= {"trafo_characteristic_table", "shunt_characteristic_table"}


@dataclass(frozen=True)
class Element:
    """One row. A cell that cannot be used is added to `problems`, which all the rows of a file share."""

    table: str
    index: int
    row: int
    cells: dict[str, Any]
    problems: list[str]

    @property
    def place(self) -> str:
        """Its table, index and name, for a message."""
        name = self.cells.get("name")
        return f"{self.table} {self.index}" + (f" ({quoted(name)})" if name and isinstance(name, str) else "")

    def refuse(self, problem: str) -> None:
        """Note a problem with this element. Reading goes on, so that all problems are reported together."""
        self.problems.append(f"{self.place}: {problem}")

    def number(self, column: str, default: float | None = None) -> float:
        """The number in this column, or the default if the cell is empty. Anything else is noted as a problem."""
        value = self.cells.get(column)
        if isinstance(value, float) and not math.isnan(value):
            return value
        if default is None or not (value is None or isinstance(value, float)):
            self.refuse(f"{column} must be a number")
        return 1.0 if default is None else default  # harmless, so that one fault gives one message

    def flag(self, column: str, default: bool) -> bool:
        """The truth value in this column, or the default if the cell is empty. Anything else is noted as a problem."""
        value = self.cells.get(column)
        if value not in (None, True, False):
            self.refuse(f"{column} must be true or false")
        return default if value is None else bool(value)


@dataclass(frozen=True)
class Net:
    settings: Element  # what is not in a table: sn_mva, f_hz, the version and the options
    tables: dict[str, list[Element]]

    def __getitem__(self, table: str) -> list[Element]:
        return self.tables.get(table, [])

    def in_service(self, table: str) -> Iterator[Element]:
        """The rows of this table that are not switched out of service."""
        return (element for element in self[table] if element.flag("in_service", True))


def decode(text: str) -> Net:
    """The tables in the text of a pandapower JSON file. Raises `UnreadableError` if it is no such file."""
    top = _parsed(text, "")
    if isinstance(top, dict) and top.get("_class") == "pandapowerNet":
        top = _parsed(top.get("_object"), "the network: ")
    if not isinstance(top, dict) or not _is_table(top.get("bus")):
        raise UnreadableError(f"this is not a pandapower network: {_WAY_OUT}")
    problems: list[str] = []
    settings = {key: _plain(value) for key, value in top.items() if key not in _READ and not _is_table(value)}
    wanted = (name for name in top if name in _READ or (_is_table(top[name]) and not name.startswith(("res_", "_"))))
    net = Net(_Settings("", 0, 0, settings, problems), {name: _elements(name, top[name], problems) for name in wanted})
    for name in net.tables:
        # Only elements can be switched. Relays act on faults alone.
        if name not in _READ and name != "protection":
            for element in net.in_service(name):
                if "in_service" in element.cells:
                    element.refuse("this kind of element cannot be represented: take it out of service")
    return net


class _Settings(Element):
    @property
    def place(self) -> str:
        return "the network"


def _parsed(value: Any, where: str) -> Any:
    """Tables, and in older files the whole network, are JSON inside a JSON string."""
    try:
        return json.loads(value, parse_int=float) if isinstance(value, str) else value
    except json.JSONDecodeError as error:
        place = where or f"line {error.lineno}, column {error.colno}: "
        raise UnreadableError(f"{place}this is not valid JSON ({error.msg}): {_WAY_OUT}") from None
    except RecursionError:
        raise UnreadableError(f"{where}the JSON is nested too deeply") from None


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


def _plain(value: Any) -> Any:
    """NumPy's scalars are written wrapped, some of them as text."""
    if not (isinstance(value, dict) and value.get("_module") == "numpy"):
        return value
    inner = value.get("_object")
    try:
        return inner == "true" if inner in ("true", "false") else float(str(inner))
    except ValueError:
        return inner


def _elements(name: str, stored: Any, problems: list[str]) -> list[Element]:
    where = f"table {quoted(name)}: "
    match _parsed(stored.get("_object"), where) if _is_table(stored) else None:
        case {"columns": list(columns), "index": list(index), "data": list(rows)}:
            whole = len(index) == len(rows) and all(isinstance(row, list) and len(row) == len(columns) for row in rows)
        case _:
            columns, index, rows, whole = [], [], [], False
    if name not in _READ and "in_service" not in columns and (whole or "in_service" not in str(stored)):
        return []  # drawings, measurements, profiles and the like
    if not whole or not all(isinstance(column, str) for column in columns) or len(set(columns)) < len(columns):
        raise UnreadableError(f"{where}its rows and columns do not match: {_WAY_OUT}")
    check_size(name if name in _READ else quoted(name), len(rows))
    if not all(isinstance(k, float) and k.is_integer() for k in index) or len(set(index)) < len(index):
        raise UnreadableError(f"{where}its index must be whole numbers, each used once")
    table = name if name.isascii() and name.isidentifier() else quoted(name)
    return [
        Element(table, int(k), row, dict(zip(columns, map(_plain, cells), strict=True)), problems)
        for row, (k, cells) in enumerate(zip(index, rows, strict=True))
    ]
