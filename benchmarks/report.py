"""What every benchmark prints."""

import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path


def heading(title: str) -> None:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].partition(":")[2].strip() if names else platform.processor()
    print(f"\n{title}\n{processor}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}")


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time, since some rows take minutes."""
    print("\n| " + " | ".join(headings) + " |\n|" + "---|" * len(headings))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
