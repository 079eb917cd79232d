"""The `gridkeel` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import os
import sys
from typing import Annotated

import typer

from gridkeel.errors import GridkeelError
from gridkeel_drivers.errors import DriverError
from gridkeel_service.cli import bench, campaign, commissioning, offline, replay, running, tokens

app = typer.Typer(
    help="Verified, stability-constrained dispatch for microgrids. Try: gridkeel demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    running.demo,
    running.serve,
    running.plant,
    offline.solve,
    offline.powerflow,
    replay.replay,
    commissioning.check,
    commissioning.export,
    bench.bench,
    campaign.campaign,
    offline.examples,
):
    app.command()(command)
app.add_typer(tokens.app, name="token")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"gridkeel {version('gridkeel')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line. An error of gridkeel's own is printed without a traceback, and exits 2."""
    # Each BLAS thread reserves memory when the library loads, and we never use more than one.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a name that the console's code page lacks
    try:
        app(prog_name="gridkeel")
    except (GridkeelError, DriverError) as error:
        print(error, file=sys.stderr)
        sys.exit(2)
