"""The faults of one sheet, gathered so that they can be mended in one go."""

from gridkeel.errors import SiteError

MAX_PROBLEMS = 1000
CODE_PAGE = 'is in a code page that cannot be told from the file (save the sheet as "CSV UTF-8")'


class Problems:
    def __init__(self, source: str) -> None:
        self._source = source
        self._found: list[tuple[int, str]] = []

    def add(self, row: int, what: str) -> None:
        """Note a fault in the row with this number. Raises `SiteError` once there are `MAX_PROBLEMS`."""
        self._found.append((row, what))
        if len(self._found) >= MAX_PROBLEMS:
            self.raise_any(f"the search stopped at {MAX_PROBLEMS} problems")

    def add_once(self, rows: list[int], what: str) -> None:
        """Note a fault that several rows share as one, so that it does not crowd out the others."""
        self.add(rows[0], what + (f"; the same in {len(rows) - 1} more, down to row {rows[-1]}" if rows[1:] else ""))

    def raise_any(self, *closing: str) -> None:
        """Raise `SiteError` if there are faults, listed by row and followed by the `closing` lines."""
        if self._found:
            by_row = sorted(self._found, key=lambda found: found[0])
            raise SiteError(self._source, [*(f"row {row}: {what}" for row, what in by_row), *closing])
