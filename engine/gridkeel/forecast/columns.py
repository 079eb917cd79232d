"""What each column of a forecast holds, from its name and unit."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal
from zoneinfo import ZoneInfo

from gridkeel.errors import quoted, suggestion
from gridkeel.files.text import UNDECODED
from gridkeel.forecast import PRICES
from gridkeel.forecast.problems import CODE_PAGE, Problems
from gridkeel.forecast.table import Row, plain

COMMON = ("load", "pv")
_TIMES = ("time", "timestamp", "time_stamp", "datetime", "date_time", "time_of_day", "hour")
_OWN = {name: name for name in (*COMMON, *PRICES, "date")} | dict.fromkeys(_TIMES, "time")
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_FACTORS = {"": 1.0, "-": 1.0, "1": 1.0, "pu": 1.0, "p.u.": 1.0, "factor": 1.0, "%": 0.01, "percent": 0.01}
_KW = {"w": 0.001, "kw": 1.0, "mw": 1000.0}
_BRACKETS = re.compile(r"([^(\[]*)[(\[]([^)\]]*)[)\]]")
_SUFFIX = re.compile(r"(.+?)[\s_.-]([km]?w|pu|%|utc|per[ _][km]wh)", re.IGNORECASE)
_PRICE = re.compile(r"(?:(?P<cents>ct?|cents?|¢)|-|[$€£¥₹]|[a-z]{3})??(?:(?:/|_?per_?)(?P<energy>[km])wh)?")
_LONGEST = 200


@dataclass(frozen=True)
class Series:
    index: int
    title: str
    name: str
    kind: Literal["factor", "power", "price"]
    scale: float  # from the cell to a factor, or to a price per kWh
    unit: str


@dataclass
class Layout:
    when: dict[str, int] = field(default_factory=dict)  # the places of "date" and "time"
    zone: ZoneInfo | None = None
    date_order: str | None = None
    series: list[Series] = field(default_factory=list)
    named: set[int] = field(default_factory=set)


def _key(name: str) -> str:
    return re.sub(r"[\s_./-]+", "_", plain(name).casefold())


class Vocabulary:
    """The names that one site's forecast may use."""

    def __init__(self, ratings_kw: Mapping[str, float], with_pv: bool) -> None:
        self._ratings, self._needed = ratings_kw, COMMON if with_pv else COMMON[:1]
        self._alike: dict[str, list[str]] = defaultdict(list)
        for name in ratings_kw:
            self._alike[_key(name)].append(name)

    def likeness(self, cells: list[str]) -> int:
        """How much a row looks like the header. A title such as "Date: ..." names a time, but no series."""
        names = {found[0] for cell in cells if (found := self._split(cell))}
        times = names & {"date", "time"}
        return 2 * bool(names - times) + bool(times) if len(cells) > 1 else 0

    def layout(self, header: Row, units: Row | None, problems: Problems) -> Layout:
        """What each column holds, from the header and the row of units below it, if any. Faults go to `problems`."""
        layout, seen, unknown = Layout(), set(), 0
        for index, title in enumerate(header.cells):
            if title:
                layout.named.add(index)
            if not title or title.startswith("#") or _key(title) in _REMARKS:
                continue
            if not (found := self._split(title)):
                unknown += 1
                # The search for a near name is slow, and a file for another site has thousands.
                problems.add(header.number, self._unknown(title, suggest=unknown <= 20))
                continue
            name, unit = found
            if name in seen:
                problems.add(header.number, f"there are two columns for {quoted(name)} (keep one)")
            seen.add(name)
            try:
                below = units.cell(index).strip("()[]") if units else ""
                if unit and below not in ("", "-") and below.lower() != unit.lower():
                    raise ValueError(f"has the unit {quoted(below)} below it (give one unit)")
                self._place(layout, index, title, name, unit or below)
            except ValueError as error:
                problems.add(header.number, f"the column {quoted(title)} {error}")
        if not layout.when and not header.cells[0]:
            layout.when["time"] = 0  # pandas leaves its index without a name
            layout.named.add(0)
        if not layout.when:
            problems.add(header.number, 'the column "time" is missing (add it)')
        for name in () if unknown else self._missing(seen):
            problems.add(header.number, f'the column "{name}" is missing (add it, or a column for each such element)')
        return layout

    def _missing(self, seen: set[str]) -> list[str]:
        """Only what is sure to be needed: the ratings do not say which elements are loads and which are PV."""
        missing, own = [name for name in self._needed if name not in seen], seen & self._ratings.keys()
        return missing if not own or (len(missing) == len(self._needed) and len(own) < len(self._ratings)) else []

    def _name(self, text: str) -> str | None:
        if text in self._ratings:
            return text
        key = _key(text)
        return _OWN.get(key) or (self._alike[key][0] if len(self._alike.get(key, ())) == 1 else None)

    def _split(self, title: str) -> tuple[str, str] | None:
        """The name and the unit. The whole title is tried first, since an element's name may end like a unit."""
        if not title or len(title) > _LONGEST:
            return None
        readings = [(title, "")]
        if brackets := _BRACKETS.fullmatch(title):
            readings.append((brackets[1].strip(), brackets[2].strip()))
        if (suffix := _SUFFIX.fullmatch(readings[-1][0])) and readings[-1][1].lower() in ("", suffix[2].lower()):
            readings.append((suffix[1], suffix[2]))
        return next(((name, unit) for text, unit in readings if (name := self._name(text))), None)

    def _unknown(self, title: str, suggest: bool) -> str:
        if UNDECODED in title:
            return f"the name {quoted(title)} {CODE_PAGE}"
        valid = ["time", "date", *COMMON, *PRICES, *self._ratings, *(f"{name}_kw" for name in self._ratings)]
        near = suggestion(title, valid) if suggest else ""
        hint = near or " (the columns are time, date, load, pv, the prices and the site's loads and PV units)"
        return f"unknown column {quoted(title)}{hint}; put # before a name to have its column passed over"

    def _place(self, layout: Layout, index: int, title: str, name: str, unit: str) -> None:
        if UNDECODED in unit:
            raise ValueError(CODE_PAGE)
        if name in ("date", "time"):
            layout.when[name] = index
            _time_unit(layout, unit)
            return
        short = unit.lower().replace(" ", "")
        if name in PRICES:
            if not (price := _PRICE.fullmatch(short)) or short in ("kwh", "mwh"):
                raise ValueError(f'has the unknown unit {quoted(unit)} (write one like "EUR/kWh" or "EUR/MWh")')
            scale = (0.01 if price["cents"] else 1) * (0.001 if price["energy"] == "m" else 1)
            layout.series.append(Series(index, title, name, "price", scale, short))
        elif short in _FACTORS:
            layout.series.append(Series(index, title, name, "factor", _FACTORS[short], short))
        elif short not in _KW:
            raise ValueError(f"has the unknown unit {quoted(unit)} (the units are pu, %, W, kW and MW)")
        elif name not in self._ratings:
            raise ValueError("must be a factor (divide it by the total rating, or give each element a column NAME_kw)")
        elif self._ratings[name] <= 0:
            raise ValueError("is for an element rated at 0 kW (give it a rating in the site file)")
        else:
            layout.series.append(Series(index, title, name, "power", _KW[short] / self._ratings[name], short))


def _time_unit(layout: Layout, unit: str) -> None:
    """A zone or a date pattern in the header is heeded: passing over it would shift the whole forecast."""
    short = unit.lower()
    if hours := re.fullmatch(r"(?:utc|gmt|z)(?: ?([+-]\d\d?)(?::?00)?)?", short):
        offset = int(hours[1] or 0)
        unit = f"Etc/GMT{-offset:+d}" if offset else "UTC"  # these names count westwards
    elif re.fullmatch(r"[dmyhs:./ t-]*|local( time)?|unix|iso( ?8601)?", short):
        if pattern := re.match(r"(d)d?[./-]m|mm?[./-]d", short):
            layout.date_order = "dmy" if pattern[1] else "mdy"
        return
    # "CET" is refused, as people write it both for the zone with summer time and for UTC+1 all year.
    if unit == "UTC" or re.fullmatch(r"[A-Za-z]+(/[\w+-]+){1,2}", unit):
        try:
            layout.zone = ZoneInfo(unit)
            return
        except (KeyError, ValueError, OSError):
            pass
    raise ValueError('has an unknown time zone (write one like "UTC", "UTC+1" or "Europe/Zurich", or none)')
