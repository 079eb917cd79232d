"""The commands that write to no device: solve, powerflow, check and examples."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from gridkeel import examples as bundle
from gridkeel.errors import GridkeelError, NoEquilibriumError, SiteError, quoted, suggestion
from gridkeel_service.cli.options import Json, LoadScale, PlantPort, SiteName

if TYPE_CHECKING:
    from gridkeel.result import Result
    from gridkeel_drivers.fleet import Snapshot
    from gridkeel_hil.wiring import Wiring


def _print_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def _with_matrices(result: "Result") -> dict[str, Any]:
    fields = result.model_dump(mode="json")
    for check, shown in zip(result.checks, fields["checks"], strict=True):
        if proof := check.certificate:
            arrays = ("lyapunov_matrix", "state_matrix", "state_scale")
            shown["certificate"] |= {"states": proof.states, **{key: getattr(proof, key).tolist() for key in arrays}}
    return fields


def solve(
    site: SiteName,
    method: Annotated[
        str, typer.Option(help="nlp; sdp or parabolic (the paper's, slow); or opf, which ignores the margins.")
    ] = "nlp",
    bound: Annotated[
        Literal["sdp", "parabolic"] | None, typer.Option(help="Add a lower bound on the cost, and the gap to it.")
    ] = None,
    load_scale: LoadScale = 1.0,
    as_json: Json = False,
    certificate: Annotated[
        bool, typer.Option("--certificate", help="JSON, with the Lyapunov and state matrices.")
    ] = False,
) -> None:
    """One verified dispatch. Exits 0 if one is accepted, 1 if none is, 2 on bad input."""
    from gridkeel.dispatcher import Dispatcher
    from gridkeel_hil.wiring import load_checked
    from gridkeel_service.cli.tables import print_result

    loaded = load_checked(site)
    progress = partial(print, file=sys.stderr, flush=True)
    result = Dispatcher(loaded, method=method, bound=bound, progress=progress).solve(load_scale=load_scale)
    if as_json or certificate:
        _print_json(_with_matrices(result) if certificate else result.model_dump(mode="json"))
    else:
        print_result(loaded.name, result)
    raise typer.Exit(0 if result.status == "accepted" else 1)


def powerflow(site: SiteName, load_scale: LoadScale = 1.0, as_json: Json = False) -> None:
    """The network as it stands, under the site file's own setpoints. Exits 1 if it has no steady state."""
    from gridkeel.dispatcher import power_flow
    from gridkeel_hil.wiring import load_checked
    from gridkeel_service.cli.tables import print_power_flow

    loaded = load_checked(site)
    try:
        flow = power_flow(loaded, load_scale=load_scale)
    except NoEquilibriumError as error:
        print(f"{site}: {error}.", file=sys.stderr)
        raise typer.Exit(1) from error
    if as_json:
        _print_json(flow.model_dump(mode="json"))
    else:
        print_power_flow(loaded.name, flow)


@contextmanager
def _problems_as_json(enabled: bool) -> Iterator[None]:
    try:
        yield
    except SiteError as error:
        if enabled:
            _print_json({"valid": False, "problems": error.problems})
        raise


async def _read_once(wiring: "Wiring") -> "Snapshot":
    from gridkeel_service.field import Field

    field = Field(wiring)
    try:
        return await field.read()
    finally:
        await field.close()


def check(
    site: SiteName,
    live: Annotated[bool, typer.Option("--live", help="Also read each device once. Writes nothing.")] = False,
    plant_port: PlantPort = None,
    as_json: Json = False,
) -> None:
    """Validate a site file. Exits 2 if it is not valid, and 1 if a live reading is not good."""
    import asyncio

    from gridkeel_hil.wiring import load_checked, load_wiring, runnable
    from gridkeel_service.cli.tables import figure, print_table

    with _problems_as_json(as_json):
        loaded = load_checked(site)
        wiring = load_wiring(site) if live or runnable(loaded) else None
    wiring, network = wiring.on_loopback(plant_port) if wiring and plant_port else wiring, loaded.network
    counts = {"buses": network.nodes.names, "lines": network.branches.names, "loads": network.loads.names}
    sizes = {
        kind: len(items)
        for kind, items in {**counts, "units": network.units, "devices": wiring.devices if wiring else ()}.items()
    }
    snapshot = asyncio.run(_read_once(wiring)) if wiring and live else None
    readings, faults = (snapshot.readings, dict(snapshot.faults)) if snapshot else ({}, {})
    if as_json:
        shown = {signal: {"value": reading.value, "quality": reading.quality} for signal, reading in readings.items()}
        fields: dict[str, object] = {
            "valid": True,
            "problems": [],
            "name": loaded.name,
            "model": loaded.detail,
            **sizes,
        }
        _print_json(fields | ({"readings": shown, "faults": faults} if live else {}))
    else:
        listed = ", ".join(f"{kind} {count}" for kind, count in sizes.items())
        print(f"{loaded.name}: valid ({listed}; {loaded.detail} model)")
        print_table(
            ["Signal", "Value", "Quality"], ([s, figure(r.value), r.quality.value] for s, r in readings.items()), (0, 2)
        )
        for device, reason in faults.items():
            print(f"device {quoted(device)}: {reason}")
    raise typer.Exit(int(any(reading.value is None for reading in readings.values())))


def examples(
    name: Annotated[str | None, typer.Argument(help="The example to copy out. Without it, list them.")] = None,
    destination: Annotated[Path, typer.Argument(help="A new file, or a folder.")] = Path(),
    as_json: Json = False,
) -> None:
    """List the bundled sites, or copy one out to edit."""
    bundled = bundle.bundled()
    if name is None:
        from gridkeel_service.cli.tables import print_table

        rows = {example: bundle.summary(path) for example, path in bundled.items()}
        if as_json:
            _print_json([{"name": example, "summary": summary} for example, summary in rows.items()])
        else:
            print_table(["Example", "What it is"], rows.items(), (0, 1))
            print("\nRun one with `gridkeel demo NAME`; copy it out with `gridkeel examples NAME [DESTINATION]`.")
        return
    if name not in bundled:
        raise GridkeelError(
            f"no example {quoted(name)}{suggestion(name, bundled) or ' (`gridkeel examples` lists them)'}"
        )
    try:
        target = destination / bundled[name].name if destination.is_dir() else destination
        with target.open("xb") as file:
            file.write(bundled[name].read_bytes())
    except FileExistsError as error:
        raise GridkeelError(
            f"{error.filename} exists already and was left as it is: name another destination"
        ) from error
    except OSError as error:
        raise GridkeelError(f"cannot write to {destination}: {error.strerror}") from error
    print(json.dumps({"path": str(target)}) if as_json else f"Wrote {target}")
