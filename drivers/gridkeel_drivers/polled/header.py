"""The C header for boxes that poll over UDP."""

import re
from collections.abc import Iterator, Sequence
from importlib.resources import files
from string import Template

from gridkeel_drivers.base import Device
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.polled.checks import device_problems
from gridkeel_drivers.polled.codec import VERSION, Frames
from gridkeel_drivers.polled.config import PolledDevice
from gridkeel_drivers.polled.messages import Layout
from gridkeel_drivers.signals import Element, owners


def export(devices: Sequence[Device], elements: Sequence[Element]) -> str:
    """One header for all the polled-udp devices. Raises DriverError if there is none, or one is faulty."""
    boxes = [device for device in devices if isinstance(device, PolledDevice) and device.protocol == "polled-udp"]
    if not boxes:
        raise DriverError('no device polls over UDP (add a [[device]] with protocol = "polled-udp")')
    known = owners(elements)
    if problems := [problem for box in boxes for problem in device_problems(box, known)]:
        raise DriverError("\n".join(problems))
    taken: set[str] = set()
    sections = ["\n".join(_section(box, box.layout(known), taken)) for box in boxes]
    template = Template(files(__package__).joinpath("header.h.in").read_text(encoding="ascii"))
    return template.substitute(version=VERSION, boxes="\n\n".join(sections))


def _section(box: PolledDevice, layout: Layout, taken: set[str]) -> Iterator[str]:
    prefix, frames = _identifier(f"GK_BOX_{box.name}", taken), Frames(layout, box.unit_id)
    counts = f"{len(layout.settings)}u, {len(layout.reported)}u"
    constants = {
        "PORT": box.listen_port,
        "INIT": f"{{{box.unit_id}u, 0x{layout.id:08X}u, {counts}, 0, 0, 0, 0, 0, 0, 0, 0}}",
        "ORDER_BYTES": frames.order_bytes,
        "REPORT_BYTES": frames.report_bytes,
        "ORDER_VALUES": len(layout.settings),
        "REPORT_VALUES": len(layout.reported),
    }
    yield f"/* Box {_comment(box.name)} */"
    for name, value in constants.items():
        yield f"#define {_identifier(f'{prefix}_{name}', taken)} {value}"
    for message, signals in (("ORDER", layout.settings), ("REPORT", layout.reported)):
        for index, signal in enumerate(signals):
            yield f"#define {_identifier(f'{prefix}_{message}_{signal}', taken)} {index} /* {_comment(signal)} */"


def _identifier(text: str, taken: set[str]) -> str:
    """Names that differ only in case or punctuation get a number, and the comment beside each tells them apart."""
    name = stem = re.sub(r"[^A-Za-z0-9]+", "_", text).upper().rstrip("_")
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    taken.add(name)
    return name


def _comment(text: str) -> str:
    # Nothing is left that could end the comment, break its line or form a trigraph.
    return re.sub(r"[^A-Za-z0-9 ._-]", lambda found: f"<U+{ord(found[0]):04X}>", text)
