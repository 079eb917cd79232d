"""Other tools' network files, read into the per-unit network. What cannot be represented is refused by name."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridkeel.errors import SiteError
from gridkeel.files.text import read_bytes, read_text
from gridkeel.netfiles.draft import UnreadableError
from gridkeel.network.model import Network

SUFFIXES = (".m", ".mat", ".json", ".dss")
MAX_BYTES = 8 * 2**20


@dataclass(frozen=True)
class OpenDssOptions:
    """How to read an OpenDSS model."""

    source_bus: str | None = None  # fix this bus at its solved voltages, and leave out what lies behind it
    simplify: bool = False  # merge switches, make regulators ideal, and freeze loads as solved


def read_network(path: Path, options: OpenDssOptions | None = None) -> Network:
    """The per-unit network in a MATPOWER, pandapower or OpenDSS file, chosen by its suffix. Raises `SiteError`."""
    # Here, since each of the service's processes would otherwise carry all the readers.
    from gridkeel.netfiles.matpower import matfile, matlab
    from gridkeel.netfiles.matpower import network as matpower
    from gridkeel.netfiles.opendss import network as opendss
    from gridkeel.netfiles.pandapower import network as pandapower
    from gridkeel.netfiles.pandapower import tables

    options = options or OpenDssOptions()
    if options != OpenDssOptions() and path.suffix.lower() != ".dss":
        raise SiteError(str(path), ["grid.source_bus and grid.simplify apply to an OpenDSS model: remove them"])
    try:
        # Overflow and division by zero give values that the checks then refuse by name.
        with np.errstate(all="ignore"):
            match path.suffix.lower():
                case ".m":
                    return matpower.network_of(matlab.interpret(read_text(path, MAX_BYTES)))
                case ".mat":
                    return matpower.network_of(matfile.decode(read_bytes(path, MAX_BYTES)))
                case ".json":
                    return pandapower.network_of(tables.decode(read_text(path, MAX_BYTES)))
                case ".dss":
                    return opendss.network_of(path, options.source_bus, options.simplify)
    except UnreadableError as error:
        raise SiteError(str(path), error.args) from None
    raise SiteError(str(path), [f"a network file's name ends in {', '.join(SUFFIXES)}"])
