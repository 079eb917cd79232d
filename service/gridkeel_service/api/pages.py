"""The console's files. They hold no data, so they need no token."""

import mimetypes
from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI, HTTPException
from fastapi.responses import FileResponse

FOLDER = Path(__file__).parents[1] / "console"
HEADERS = {
    # Plotly styles its plots inline.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def add_console(app: FastAPI) -> None:
    """Serve the console's page at `/`, and its files and plotly under `/console/`."""
    files = {path.relative_to(FOLDER).as_posix(): path for path in FOLDER.rglob("*") if path.is_file()}
    if (plotly := find_spec("plotly")) and plotly.origin:  # importing it would cost 20 MB
        files["plotly.min.js"] = Path(plotly.origin).with_name("package_data") / "plotly.min.js"

    @app.get("/console/{name:path}", include_in_schema=False)
    async def file(name: str) -> FileResponse:
        if name not in files:
            raise HTTPException(404)
        # The registry of Windows may call a script plain text.
        kind = "text/javascript" if name.endswith(".js") else mimetypes.guess_type(name)[0]
        return FileResponse(files[name], headers=HEADERS, media_type=kind)

    @app.get("/", include_in_schema=False)
    async def index() -> FileResponse:
        return await file("index.html")
