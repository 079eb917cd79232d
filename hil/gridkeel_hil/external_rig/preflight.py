"""Why a scenario cannot be run on a rig, as far as that shows without asking the rig."""

from collections.abc import Iterator, Sequence

from gridkeel.errors import GridkeelError, quoted
from gridkeel.sitefile.loading import load_site
from gridkeel_drivers.signals import owners, quantity_of
from gridkeel_drivers.wiring import Wiring
from gridkeel_hil.external_rig.loading import ExternalRig
from gridkeel_hil.scenarios.loading import Scenario
from gridkeel_hil.scenarios.schema import Controller
from gridkeel_hil.scenarios.trace import DERIVED, matching

SIGNALS_SHOWN = 5


def preflight_problems(scenario: Scenario, controllers: Sequence[Controller], rig: ExternalRig) -> list[str]:
    """A sentence for each reason why these controllers cannot run the scenario on the rig. It opens nothing."""
    boxes = [
        f"device {quoted(device.name)}: a box cannot poll a bench run over REST (use polled-modbus or polled-udp)"
        for device in rig.wiring.devices
        if device.protocol == "polled-rest"
    ]
    return [
        *_controllers(scenario, controllers, rig),
        *_unmapped(scenario, rig),
        *_unmeasured(scenario, controllers, rig.wiring),
        *boxes,
    ]


def _controllers(scenario: Scenario, controllers: Sequence[Controller], rig: ExternalRig) -> Iterator[str]:
    site, safe = scenario.wiring.site, [own for own in scenario.file.controllers if own != "opf"]
    if "opf" in controllers:
        way_out = f"choose {' or '.join(safe)} with --controller" if safe else "give the scenario another controller"
        yield f'controller "opf" has no stability check, so it never drives outside devices: {way_out}'
    if "constrained" in controllers and scenario.file.set and not site.margins and load_site(site.path).margins:
        yield 'the scenario\'s [set] takes away every margin of the site, which makes "constrained" a plain "opf"'
    if len(set(controllers) - {"opf"}) > 1 and "restore" not in rig.points:
        yield 'controllers take turns only if a point has event = "restore": add one, or choose one with --controller'


def _unmapped(scenario: Scenario, rig: ExternalRig) -> Iterator[str]:
    times: dict[str, list[float]] = {}
    for event in scenario.timeline:
        try:
            rig.writes(event.disturbance)
        except GridkeelError as error:
            times.setdefault(str(error), []).append(event.at_s)
    for lack, (first, *later) in times.items():
        yield f"the event at {first:g} s{f' and {len(later)} more' if later else ''}: {lack}"


def _carried(wiring: Wiring) -> set[str]:
    known, network = owners(wiring.elements), wiring.site.network
    signals = {signal for device in wiring.devices for signal in device.signals(known)}
    derived = {
        "frequency_hz": any(quantity_of(signal) == "frequency_hz" for signal in signals),
        "cost_per_h": all(f"{unit.name}.p_kw" in signals for unit in network.units),
        "load_kw": all(f"{name}.p_kw" in signals for name in network.loads.names),
    }
    return signals | {signal for signal, there in derived.items() if there}


def _unmeasured(scenario: Scenario, controllers: Sequence[Controller], wiring: Wiring) -> Iterator[str]:
    signals, carried = [*DERIVED, *owners(wiring.elements)], _carried(wiring)
    for number, own in enumerate(scenario.file.expect, start=1):
        pattern = own.signal or ("cost_per_h" if own.kind == "cost" else "frequency_hz")
        lacking = [signal for signal in matching(pattern, signals) if signal not in carried]
        if lacking and own.kind != "dispatched" and set(own.controllers or controllers) & set(controllers):
            shown = ", ".join(map(quoted, lacking[:SIGNALS_SHOWN])) + (", ..." if lacking[SIGNALS_SHOWN:] else "")
            place = f"expect {quoted(own.name) if own.name else f'number {number}'}"
            yield f"{place}: no device carries {shown} (map it in the site file, or expect something else)"
