"""The bundled scenarios."""

from pathlib import Path


def bundled() -> dict[str, Path]:
    """The files of the scenarios that come with gridkeel, by name."""
    return dict(sorted((path.stem, path) for path in Path(__file__).parent.glob("*.toml")))
