"""What a site's plant offers to disturb, and what a disturbance's name stands for. It needs no running plant."""

from collections.abc import Iterable

from pydantic import BaseModel

from gridkeel.errors import GridkeelError, quoted, suggestion
from gridkeel.margins.transient import transient_in
from gridkeel.network.model import Control, Network
from gridkeel.site import Site
from gridkeel.transient.faults import Fault
from gridkeel_drivers.signals import element_of, is_setting, owners, quantity_of
from gridkeel_drivers.wiring import Wiring
from gridkeel_hil.events.disturbances import Disturbance, Restore

NAMES_SHOWN = 8
_NOUN_OF = {
    "load": "load",
    "sun": "PV",
    "trip": "unit",
    "start": "unit",
    "open": "line",
    "close": "line",
    "fault": "fault",
    "cut": "device",
    "mend": "device",
    "sensor": "signal",
}


class Offered(BaseModel):
    """The names that disturbances take. What has a name for each phase is listed once, and NAME.PHASE works too."""

    loads: list[str]
    units: list[str]
    lines: list[str]
    faults: list[str]
    devices: list[str]
    signals: list[str]
    pv: list[str]


def faults_of(site: Site) -> dict[str, Fault]:
    """The faults that the site's transient margin lists, by name. There are none without that margin."""
    transient = transient_in(site.margins)
    return {fault.name: fault for fault in transient.faults} if transient else {}


def dispatchable_pv(network: Network) -> list[str]:
    """Inverters that follow the grid or their curves, and have no battery."""
    stored = {name for battery in network.batteries for name in battery.units}
    following = (network.units[k].name for k in network.units_with(Control.FOLLOWING, Control.CURVES))
    return [name for name in following if name not in stored]


class Targets:
    def __init__(self, wiring: Wiring) -> None:
        site, network, known = wiring.site, wiring.site.network, owners(wiring.elements)
        self._phased = {element.name for element in wiring.elements} if network.phases else set()
        fixed_pv = site.timed.fixed_pv if site.timed else ()  # among the network's loads, but units to a user
        carried = (signal for device in wiring.devices for signal in device.signals(known))
        # For each noun: every name that the plant knows it by, with the whole name that it belongs to.
        self._wholes = {
            "load": self._by_phase(name for name in network.loads.names if name not in fixed_pv),
            "unit": self._by_phase([*(unit.name for unit in network.units), *fixed_pv]),
            "PV": self._by_phase([*dispatchable_pv(network), *fixed_pv]),
            "line": {name: name for name in network.line_names},
            "fault": {name: name for name in faults_of(site)},
            "device": self._by_phase(device.name for device in wiring.devices),
            "signal": {s: f"{self._whole(element_of(s))}.{quantity_of(s)}" for s in carried if not is_setting(s)},
        }
        self._unavailable: dict[str, set[str]] = {}
        if site.study or network.phases:
            sources = {unit.name for unit in network.units if unit.control not in (Control.FOLLOWING, Control.CURVES)}
            self._unavailable = {"unit": sources, "line": set(network.line_names), "fault": set(faults_of(site))}

    @property
    def offered(self) -> Offered:
        """The names that this plant can be disturbed by, for each kind of thing."""
        return Offered(**{"pv" if noun == "PV" else f"{noun}s": self._listed(noun) for noun in self._wholes})

    def check(self, disturbance: Disturbance) -> list[str]:
        """The plant's own names for what it acts on, one for each phase. Raises GridkeelError if it cannot be done."""
        if isinstance(disturbance, Restore):
            return []
        noun, name = _NOUN_OF[disturbance.kind], disturbance.name
        wholes = self._wholes[noun]
        if noun == "PV" and not wholes:
            raise GridkeelError("sun: this site has no PV (a [[pv]], or a grid-following inverter without a battery)")
        if name is None:
            return list(wholes)
        place = f"{disturbance.kind}: {noun} {quoted(name)}"
        if not (found := [own for own, whole in wholes.items() if name in (own, whole)]):
            raise GridkeelError(f"{place} does not exist{suggestion(name, self._listed(noun)) or self._choices(noun)}")
        if self._unavailable.get(noun, set()).intersection(found):
            raise GridkeelError(
                f"{place}: this site's plant is in steady state, so it cannot island, switch lines or carry a fault"
                " (that takes a balanced site without curves)"
            )
        return found

    def _whole(self, name: str) -> str:
        whole, _, phase = name.rpartition(".")
        return whole if name in self._phased and whole and phase.isdigit() else name

    def _by_phase(self, names: Iterable[str]) -> dict[str, str]:
        return {name: self._whole(name) for name in names}

    def _listed(self, noun: str) -> list[str]:
        barred = self._unavailable.get(noun, ())
        return list(dict.fromkeys(whole for own, whole in self._wholes[noun].items() if own not in barred))

    def _choices(self, noun: str) -> str:
        names = self._listed(noun)
        shown = ", ".join(map(quoted, names[:NAMES_SHOWN])) + (", ..." if len(names) > NAMES_SHOWN else "")
        return f" (the plant offers {shown or 'none'})"
