"""CSV as a download."""

from collections.abc import Iterable, Sequence
from typing import Any

from fastapi.responses import StreamingResponse

from gridkeel.files.spreadsheet import chunks

CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {}}}}


def spreadsheet(name: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> StreamingResponse:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(chunks(headings, rows), headers=headers, media_type="text/csv")
