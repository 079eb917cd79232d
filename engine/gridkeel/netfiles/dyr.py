"""PSS/E dynamic data, as the tables that a site file would give each machine. Other records are refused by name."""

import math
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from gridkeel.errors import SiteError, quoted
from gridkeel.files.text import read_text

MAX_BYTES = 2 * 2**20
SATURATION = "SATURATION"  # of a machine's iron, as a name to ignore
Tables: TypeAlias = dict[str, dict[str, Any]]
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|/|[^\s,/'"]+""")
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([ED][-+]?\d+)?", re.IGNORECASE | re.ASCII)


@dataclass
class Entry:
    """One machine's tables, and the line of its first record."""

    line: int
    tables: Tables


class _UnfitError(Exception):
    pass


def _gencls(given: dict[str, float]) -> Tables:
    if not given["H"]:
        raise _UnfitError('H is zero, which means an infinite bus: ignore it, and give it control = "connection"')
    return {"rotor": {"inertia_s": given["H"], "damping_pu": given["D"]}}


def _two_axis(given: dict[str, float]) -> Tables:
    keys = {"xd_pu": "Xd", "xq_pu": "Xq", "xd1_pu": "X'd", "xq1_pu": "X'q", "td1_s": "T'do", "tq1_s": "T'qo"}
    keys |= {"inertia_s": "H", "damping_pu": "D"}
    return {"rotor": {key: given[name] for key, name in keys.items() if name in given}}


def _ieeet1(given: dict[str, float]) -> Tables:
    for name in ("KE", "VRMAX"):
        if not given[name]:
            raise _UnfitError(f"{name} is zero, which asks PSS/E to choose it: put the value in")
    keys = {"ka": "KA", "ta_s": "TA", "ke": "KE", "te_s": "TE", "tr_s": "TR", "vr_min_pu": "VRMIN"}
    keys |= {"vr_max_pu": "VRMAX"} | ({"kf": "KF", "tf_s": "TF"} if given["KF"] else {})
    return {"exciter": {key: given[name] for key, name in keys.items()} | _saturation(given)}


def _saturation(given: dict[str, float]) -> dict[str, Any]:
    """The parabola b (e - a)² = e SE(e) through the record's two points."""
    (e1, s1), (e2, s2) = sorted((given[f"E{k}"], given[f"SE(E{k})"]) for k in (1, 2))
    if not (s1 or s2) or not e1:
        return {}
    if not (0 < e1 < e2 and 0 <= e1 * s1 < e2 * s2):
        raise _UnfitError("the saturation must rise from E1 to E2")
    slope = (math.sqrt(e2 * s2) - math.sqrt(e1 * s1)) / (e2 - e1)
    return {"saturation": "quadratic", "saturation_a": e2 - math.sqrt(e2 * s2) / slope, "saturation_b": slope * slope}


def _tgov1(given: dict[str, float]) -> Tables:
    keys = {"valve_s": "T1", "lead_s": "T2", "lag_s": "T3", "valve_min_pu": "VMIN", "valve_max_pu": "VMAX"}
    table = {key: given[name] for key, name in keys.items()}
    return {"governor": table | {"droop_pct": 100 * given["R"], "damping_pu": given["Dt"]}}


_MODELS: dict[str, tuple[str, Callable[[dict[str, float]], Tables]]] = {
    "GENCLS": ("H D", _gencls),
    "GENROU": ("T'do T''do T'qo T''qo H D Xd Xq X'd X'q X''d Xl S(1.0) S(1.2)", _two_axis),
    "GENSAL": ("T'do T''do T''qo H D Xd Xq X'd X''d Xl S(1.0) S(1.2)", _two_axis),
    "IEEET1": ("TR KA TA VRMAX VRMIN KE TE KF TF SWITCH E1 SE(E1) E2 SE(E2)", _ieeet1),
    "TGOV1": ("R T1 VMAX VMIN T2 T3 Dt", _tgov1),
}


def _records(text: str, problems: list[str]) -> Iterator[tuple[int, list[str]]]:
    """A record may run over several lines. It ends at a slash, and the rest of that line is a comment."""
    fields: list[str] = []
    first = 0
    for number, line in enumerate(text.split("\n"), start=1):
        for token in () if line.lstrip().startswith("@!") else _TOKEN.findall(line):
            if token == "/":
                if fields:
                    yield first, fields
                fields = []
                break
            first = first if fields else number
            fields.append(token.strip("'\"").strip())
    if fields:
        problems.append(f"line {first}: the record has no / at its end: the file may be cut short")


def _tables(model: str, values: list[str], ignore: Collection[str]) -> Tables:
    names, convert = _MODELS[model][0].split(), _MODELS[model][1]
    if len(values) != len(names):
        raise _UnfitError(f"it has {len(values)} values, and needs {len(names)}: {', '.join(names)}")
    given = {}
    for name, value in zip(names, values, strict=True):
        given[name] = float(value.upper().replace("D", "E")) if _NUMBER.fullmatch(value) else math.nan
        if not abs(given[name]) < 1e12:
            raise _UnfitError(f"{name} must be a number of ordinary size, not {quoted(value)}")
    if (given.get("S(1.0)") or given.get("S(1.2)")) and SATURATION not in ignore:
        raise _UnfitError('the machine\'s saturation cannot be represented: list "saturation" in grid.dyr_ignore')
    return convert(given)


def read_dyr(path: Path, ignored: Collection[str] = ()) -> dict[tuple[str, str], Entry]:
    """Each machine's tables in a `.dyr` file, by its bus and id. Raises `SiteError`.

    `ignored` has names of models, machines as "bus:id", and "saturation".
    """
    ignore, problems = {name.upper() for name in ignored}, list[str]()
    entries: dict[tuple[str, str], Entry] = {}
    unsupported: dict[str, list[int]] = {}
    for line, fields in _records(read_text(path, MAX_BYTES), problems):
        if len(fields) < 3 or not (fields[0].isdecimal() or fields[1].upper() in ignore):
            problems.append(f"line {line}: a record starts with a bus, a model and an id, as in 1 'GENCLS' 1")
            continue
        bus, model, name = fields[0].lstrip("0"), fields[1].upper(), fields[2].upper()
        # Without this, a record that is ignored would take the next one with it.
        if joined := next((field for field in fields[3:] if field.upper() in _MODELS), None):
            problems.append(f"line {line}: the record runs into a {joined.upper()} record: end it with a /")
            continue
        if model in ignore or f"{bus}:{name}" in ignore:
            continue
        if model not in _MODELS:
            unsupported.setdefault(model, []).append(line)
            continue
        entry = entries.setdefault((bus, name), Entry(line, {}))
        try:
            tables = _tables(model, fields[3:], ignore)
            if twice := tables.keys() & entry.tables.keys():
                raise _UnfitError(f"the machine has a record for its {twice.pop()} already: remove one")
            entry.tables |= tables
        except _UnfitError as error:
            problems.append(f"line {line}: {model} at bus {quoted(bus)}: {error}")
    problems += [
        f"line {lines[0]}: model {quoted(model)} ({len(lines)} in the file) is not one of {', '.join(_MODELS)}: "
        "replace it, or list it in grid.dyr_ignore to do without it"
        for model, lines in unsupported.items()
    ]
    if problems or not entries:
        raise SiteError(str(path), problems or ["it has no records of machines"])
    for entry in entries.values():  # a turbine's damping acts at once, like the rotor's own
        if turbine := entry.tables.get("governor", {}).pop("damping_pu", 0.0):
            entry.tables.setdefault("rotor", {"damping_pu": 0.0})["damping_pu"] += turbine
    return entries
