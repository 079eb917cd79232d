"""Seeded events for a generated site. docs/paired-runs.md lists the ranges."""

from random import Random

FIRST_S, APART_S, LAST_S = (4.1, 6), (6, 8), 6.0
WEIGHTS = {"load": 3, "sun": 3, "trip": 2, "tie": 2, "cut": 2}


class _Events:
    """Each event is possible after those before it."""

    def __init__(self, random: Random, site: dict) -> None:
        self._random, self._loads = random, [load["name"] for load in site["load"]]
        units = [*site.get("machine", ()), *site.get("inverter", ())]
        self._linked = [unit["name"] for unit in units]
        self._forming = [unit["name"] for unit in units if unit.get("control") != "grid-following"]
        sunny = site.get("pv", ()) if site["forecast"]["daily"]["pv"][0] else ()
        self._pv = [unit["name"] for unit in (*units, *sunny) if unit["name"] not in self._forming]
        self._tied, self._cloud, self._cut = "connection" in site, False, []

    def next(self, but: str | None = None) -> tuple[str, list[dict]]:
        possible = {
            "load": True,
            "sun": self._pv,
            "trip": self._may_trip(),
            "tie": self._tied and self._forming,
            "cut": True,
        }
        # Clouds pass and links come back, so those are twice as likely as their beginnings.
        ending = {"sun": self._cloud, "cut": bool(self._cut)}
        kinds = [kind for kind in WEIGHTS if possible[kind] and kind != but]
        (kind,) = self._random.choices(kinds, [WEIGHTS[kind] * (1 + ending.get(kind, 0)) for kind in kinds])
        return kind, getattr(self, f"_{kind}_events")()

    def _may_trip(self) -> list[str]:
        """Not the last source of voltage, whose loss no controller survives."""
        return self._pv + (self._forming if len(self._forming) + self._tied > 1 else [])

    def _load_events(self) -> list[dict]:
        random = self._random
        if len(self._loads) == 1 or random.random() < 0.5:
            return [{"kind": "load", "scale": round(random.uniform(0.7, 1.3), 2)}]
        return [{"kind": "load", "name": random.choice(self._loads), "scale": round(random.uniform(0.2, 1.6), 2)}]

    def _sun_events(self) -> list[dict]:
        self._cloud = not self._cloud
        return [{"kind": "sun", "scale": round(self._random.uniform(0.1, 0.6), 2) if self._cloud else 1}]

    def _trip_events(self) -> list[dict]:
        name = self._random.choice(self._may_trip())
        (self._pv if name in self._pv else self._forming).remove(name)
        return [{"kind": "trip", "name": name}]

    def _tie_events(self) -> list[dict]:
        self._tied = False
        return [self._random.choice([{"kind": "open", "name": "tie"}, {"kind": "trip", "name": "grid"}])]

    def _cut_events(self) -> list[dict]:
        if self._cut:
            names, self._cut = self._cut, []
            return [{"kind": "mend", "name": name} for name in names]
        self._cut = self._linked if self._random.random() < 0.25 else [self._random.choice(self._linked)]
        return [{"kind": "cut", "name": name} for name in self._cut]


def draw_events(random: Random, site: dict, coincide: bool) -> tuple[list[dict], float]:
    """A scenario's events and its duration. With `coincide`, one of the instants has two events of different kinds."""
    count, at_s, source, events = random.choice([3, 4]), random.uniform(*FIRST_S), _Events(random, site), []
    double = random.randrange(count)
    for number in range(count):
        kind, own = source.next()
        if coincide and number == double:
            own += source.next(but=kind)[1]
        events += [{"at_s": round(at_s, 1), **event} for event in own]
        at_s += random.uniform(*APART_S)
    return events, round(events[-1]["at_s"] + LAST_S, 1)
