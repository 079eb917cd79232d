"""Everything that is wrong with a site file, each as: where, what, and the way out."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from gridkeel.errors import MAX_PROBLEMS_SHOWN, quoted, suggestion

_MESSAGES = {
    "float_type": "must be a number, without quotes",
    "int_type": "must be a whole number, without quotes",
    "string_type": "must be text in double quotes",
    "string_too_short": "must have some text",
    "string_too_long": "must have at most {max_length} characters",
    "bool_type": "must be true or false",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "finite_number": "must be a finite number",
    "greater_than": "must be above {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than_equal": "must be at most {le:g}",
    "too_long": "has {actual_length} entries, and the limit is {max_length}",
    "too_short": "has {actual_length} entries, and needs {min_length}",
}


def explain(error: ValidationError, schema: type[BaseModel], document: Any) -> list[str]:
    """Pydantic's errors in the site file's own words."""
    problems = []
    for fault in error.errors(include_url=False):
        *parents, key = fault["loc"] or ("",)
        kind, given = fault["type"], fault["input"]
        if kind == "extra_forbidden":
            valid = _keys_at(schema, parents)
            way_out = suggestion(str(key), valid) or f" (valid keys: {', '.join(valid)})"
            problems.append(f"{_place(document, parents)}unknown key {quoted(key)}{way_out}")
        elif kind == "missing":
            problems.append(f"{_place(document, parents)}{key} is missing")
        elif kind == "value_error":
            place = _place(document, fault["loc"])
            problems += [place + line for line in str(fault.get("ctx", {})["error"]).split("\n")]
        elif kind == "list_type" and isinstance(given, dict):
            problems.append(f"{_place(document, fault['loc'])}must be a list: write [[{key}]], in double brackets")
        else:
            what = fault["msg"].replace("Input should", "must").replace("'", '"')
            what = _MESSAGES[kind].format(**fault.get("ctx", {})) if kind in _MESSAGES else what
            shown = "" if isinstance(given, dict | list) else f", not {_shown(given)}"
            problems.append(f"{_place(document, fault['loc'])}{what}{shown}")
    return problems


def _shown(value: object) -> str:
    return quoted(value) if isinstance(value, str) else str(value).lower()[:40]


def _place(document: Any, path: Sequence[str | int]) -> str:
    """('inverter', 2, 'droop', 'hz_per_kw') as 'inverter "dg3": droop.hz_per_kw: '."""
    text, here = "", document
    for step in path:
        try:
            here = here[step]
        except (KeyError, IndexError, TypeError):
            here = None
        if isinstance(step, int):
            name = here.get("name", here.get("signal")) if isinstance(here, dict) else None
            text += f" {quoted(name)}: " if isinstance(name, str) else f" number {step + 1}: "
        else:
            text += step if not text or text.endswith(" ") else f".{step}"
    return text if not text or text.endswith(" ") else f"{text}: "


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next((model for part in get_args(annotation) if (model := _model_in(part))), None)


def _keys_at(schema: type[BaseModel], path: Sequence[str | int]) -> list[str]:
    fields = {field.alias or name: field for name, field in schema.model_fields.items()}
    for step in path:
        if step in fields and (inner := _model_in(fields[str(step)].annotation)):
            fields = {field.alias or name: field for name, field in inner.model_fields.items()}
    return list(fields)


def _tables(document: Mapping[str, Any], kind: str) -> list[dict[str, Any]]:
    tables = document.get(kind)
    if not isinstance(tables, list):
        return []
    return [table for table in tables if isinstance(table, dict) and isinstance(table.get("name"), str)]


def cross_references(document: Mapping[str, Any]) -> Iterator[str]:
    """Names that clash or lead nowhere. It works on the raw tables, so that these show beside schema faults."""
    # Loads and units share a name space, because their signals do.
    for kinds in (("bus",), ("line",), ("load", "inverter", "connection")):
        counts = Counter(table["name"] for kind in kinds for table in _tables(document, kind))
        for name in (name for name, count in counts.items() if count > 1):
            yield f"{' or '.join(kinds)} {quoted(name)}: the name is used {counts[name]} times: rename all but one"
    buses, unknown = {table["name"]: table.get("kv") for table in _tables(document, "bus")}, 0
    for kind in ("line", "load", "inverter", "connection") if buses else ():
        for table in _tables(document, kind):
            place = f"{kind} {quoted(table['name'])}"
            named = [bus for key in ("from", "to", "bus") if isinstance(bus := table.get(key), str)]
            for bus in (bus for bus in named if bus not in buses):
                unknown += 1
                hint = suggestion(bus, buses) if unknown <= MAX_PROBLEMS_SHOWN else ""
                yield f"{place}: bus {quoted(bus)} does not exist{hint}"
            levels = [kv for bus in named if isinstance(kv := buses.get(bus), int | float)]
            if len(set(levels)) > 1:
                yield f"{place}: joins buses of {levels[0]} kV and {levels[1]} kV, and a line has one voltage level"
