"""Everything that is wrong with a site file, each as: where, what, and the way out."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from gridkeel.errors import MAX_PROBLEMS_SHOWN, quoted, suggestion
from gridkeel.netfiles.draft import Imported
from gridkeel.network.model import Network

_UNITS = ("inverter", "pv", "connection", "machine")
_NAMED = ("bus", "line", "load", "capacitor", *_UNITS, "generator", "contingency", "fault")
_EVENTS = ("trip", "open", "load_steps")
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
    problems: list[str] = []
    for fault in error.errors(include_url=False):
        *parents, key = fault["loc"] or ("",)
        kind, given = fault["type"], fault["input"]
        if kind == "extra_forbidden":
            way_out = ""
            if len(problems) < MAX_PROBLEMS_SHOWN:  # the search is slow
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


def cross_references(document: Mapping[str, Any], imported: Network | None) -> Iterator[str]:
    """Names that clash or lead nowhere. It works on the raw tables, so that these show beside schema faults."""
    names = {kind: [table["name"] for table in _tables(document, kind)] for kind in _NAMED}
    buses = {table["name"]: table.get("kv") for table in _tables(document, "bus")}
    generators = [unit.name for unit in imported.units] if imported else []
    if imported:
        places = imported.phases.bus if imported.phases else imported.nodes.names
        buses |= dict(zip(places, imported.nodes.kv.tolist(), strict=True))
        names["bus"] += dict.fromkeys(places)
        names["line"] += imported.line_names
        names["load"] += imported.loads.names
    units = generators + names["machine"] + names["inverter"] + names["pv"] + names["connection"]
    # Loads and units share a name space, because their signals do.
    spaces = {kind: names[kind] for kind in ("bus", "line", "generator", "contingency", "fault")}
    for kind, used in (spaces | {"load or unit": names["load"] + units}).items():
        for name, count in Counter(used).items():
            if count > 1:
                yield f"{kind} {quoted(name)}: the name is used {count} times: rename all but one"

    known = {"bus": set(buses), "unit": set(units), "line": set(names["line"]), "load": set(names["load"])}
    known["generator"] = set(generators)
    unknown = [(place, kind, name) for place, kind, name in _references(document) if name not in known[kind]]
    idle = imported.out_of_service if isinstance(imported, Imported) else frozenset()
    for number, (place, kind, name) in enumerate(unknown if buses else ()):
        if ("unit" if kind == "generator" else kind, name) in idle:
            way_out = "put it in service there, or do not name it here"
            yield f"{place}{kind} {quoted(name)} is out of service in the network file: {way_out}"
            continue
        hint = suggestion(name, sorted(known[kind])) if number < MAX_PROBLEMS_SHOWN else ""
        yield f"{place}{kind} {quoted(name)} does not exist{hint}"
    # On an unbalanced network a line between two voltage levels is a wye-wye transformer.
    unbalanced = imported.phases if imported else any("phases" in table for table in _tables(document, "bus"))
    for table in [] if unbalanced else _tables(document, "line"):
        ends = [buses.get(bus) for key in ("from", "to") if isinstance(bus := table.get(key), str)]
        if len(set(levels := [kv for kv in ends if isinstance(kv, int | float)])) > 1:
            yield f"line {quoted(table['name'])}: joins buses of {levels[0]} kV and {levels[1]} kV, and a line has one"


def _references(document: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Each use of a name: where it is, what kind of element it must name, and the name."""
    for kind in _NAMED:
        for table in _tables(document, kind):
            used = [("bus", table.get(key)) for key in ("from", "to", "bus")]
            if kind == "contingency":
                trips, opens, steps = (v if isinstance(v := table.get(key), list) else [] for key in _EVENTS)
                used = [("unit", name) for name in trips] + [("line", name) for name in opens]
                used += [("load", step.get("load")) for step in steps if isinstance(step, dict)]
            if kind == "fault":
                used.append(("line", table.get("line")))
            if kind == "generator":
                yield "", kind, table["name"]
            yield from ((f"{kind} {quoted(table['name'])}: ", of, name) for of, name in used if isinstance(name, str))
