"""The bundled scenarios."""

from pathlib import Path


def bundled() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in Path(__file__).parent.glob("*.toml")))
