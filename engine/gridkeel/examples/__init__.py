"""The bundled sites."""

from pathlib import Path


def bundled() -> dict[str, Path]:
    """The path of each bundled site file, by its name, in alphabetical order."""
    return dict(sorted((path.stem, path) for path in Path(__file__).parent.glob("*.toml")))


def summary(path: Path) -> str:
    """The comment that an example begins with."""
    lines = path.read_text(encoding="utf-8").split("\nformat", 1)[0].splitlines()
    return " ".join(line.removeprefix("#").strip() for line in lines)
