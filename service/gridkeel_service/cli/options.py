"""Arguments that several commands share."""

from datetime import datetime
from typing import Annotated

import typer

INTERRUPTED = 130  # the exit status that a shell reports for Ctrl-C

SiteName = Annotated[
    str, typer.Argument(metavar="SITE", help="A site file, a network file, or the name of a bundled example.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, not tables.")]
LoadScale = Annotated[float, typer.Option(min=0, max=1000, help="Multiply every load by this.")]
Host = Annotated[str, typer.Option(help="The address to listen on.")]
HttpPort = Annotated[int, typer.Option(min=0, max=65535, help="The port of the REST API; 0 picks a free one.")]
Period = Annotated[
    float | None,
    typer.Option(min=0.01, max=86_400, help="Seconds between cycles.", show_default="the site's"),
]
PlantPort = Annotated[
    int | None,
    typer.Option(min=1, max=65535, help="Use `gridkeel plant --port N` on this machine, not the site's addresses."),
]
Speed = Annotated[
    float | None,
    typer.Option(min=0, max=1e6, help="Simulated seconds per second; 0 is flat out.", show_default="1"),
]
Start = Annotated[
    datetime | None,
    typer.Option(formats=["%H:%M", "%Y-%m-%d %H:%M"], help="For a site with a forecast: the local time to start at."),
]
