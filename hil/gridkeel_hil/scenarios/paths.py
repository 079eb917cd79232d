"""Changing a value in a file's tables by its path, as in `inverter.dg1.droop.hz_per_kw`."""

import copy
from collections.abc import Mapping
from typing import Any

from gridkeel.errors import GridkeelError, quoted, suggestion


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads a path that is not in quotes as tables within tables."""
    found: dict[str, Any] = {}
    for key, value in table.items():
        found |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) and value else {prefix + key: value}
    return found


def changed(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """In a list of tables, a step is a name, a number from 1, or * for all. Raises `GridkeelError`."""
    result = copy.deepcopy(dict(document))
    for path, value in changes.items():
        try:
            _put(result, path, value)
        except GridkeelError as error:
            raise GridkeelError(f"{quoted(path)}: {error}") from None
    return result


def _put(table: Any, path: str, value: object) -> None:
    step, _, rest = path.partition(".")
    if not isinstance(table, dict) or path.count(".") > 20:
        raise GridkeelError(f"what comes before {quoted(step)} is no table")
    if not rest:
        table[step] = copy.deepcopy(value)
    elif isinstance(inner := table.setdefault(step, {}), list):
        chosen, rest = _chosen(inner, step, rest)
        for own in chosen:
            _put(own, rest, value)
    else:
        _put(inner, rest, value)


def _chosen(tables: list[Any], kind: str, path: str) -> tuple[list[Any], str]:
    """A name may itself have dots."""
    step, _, rest = path.partition(".")
    named = {own["name"]: own for own in tables if isinstance(own, dict) and isinstance(own.get("name"), str)}
    if step == "*" and rest:
        return tables, rest
    if fitting := [name for name in named if path.startswith(f"{name}.")]:
        name = max(fitting, key=len)
        return [named[name]], path[len(name) + 1 :]
    if step in map(str, range(1, len(tables) + 1)) and rest:
        return [tables[int(step) - 1]], rest
    if not rest:
        raise GridkeelError(f"say which {kind}, by its name, its number or *, and then the key")
    raise GridkeelError(f"there is no {kind} {quoted(step)}{suggestion(step, named)}")
