"""Other tools' network files, read into the per-unit network. What cannot be represented is refused by name."""

from pathlib import Path

from gridkeel.errors import SiteError
from gridkeel.network import Network

SUFFIXES = (".m", ".mat", ".json")


def read_network(path: Path) -> Network:
    """Raises `SiteError`."""
    raise SiteError(str(path), [f"a network file's name ends in {', '.join(SUFFIXES)}"])
