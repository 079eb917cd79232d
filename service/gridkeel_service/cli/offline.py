"""The commands that write to no device: solve, powerflow and examples."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from gridkeel import examples as bundle
from gridkeel.errors import GridkeelError, NoEquilibriumError, quoted, suggestion
from gridkeel_service.cli.options import Json, LoadScale, SiteName

if TYPE_CHECKING:
    from gridkeel.result import Result
    from gridkeel.site import Site


def print_json(value: object) -> None:
    """Print indented JSON. A NaN in it raises `ValueError`."""
    print(json.dumps(value, indent=2, allow_nan=False))


def write_new(path: Path, content: bytes, mode: str = "xb") -> None:
    """Write a file that must not exist, unless `mode` is "wb". Raises `GridkeelError`."""
    try:
        with path.open(mode) as file:
            file.write(content)
    except FileExistsError as error:
        raise GridkeelError(f"{path} exists already and was left as it is: name another destination") from error
    except OSError as error:
        raise GridkeelError(f"cannot write to {path}: {error.strerror}") from error


def _with_matrices(result: "Result") -> dict[str, Any]:
    fields = result.model_dump(mode="json")
    for check, shown in zip(result.checks, fields["checks"], strict=True):
        if proof := check.certificate:
            arrays = ("lyapunov_matrix", "state_matrix", "state_scale")
            shown["certificate"] |= {"states": proof.states, **{key: getattr(proof, key).tolist() for key in arrays}}
    return fields


def warn_of_missing_forecast(name: str, site: "Site") -> None:
    """Say on standard error if the site names a forecast file that does not exist."""
    if site.timed and (file := site.timed.source.file) and site.timed.forecast is None:
        print(f"{name}: forecast.file {quoted(file)} does not exist, so there is no forecast", file=sys.stderr)


def solve(
    site: SiteName,
    method: Annotated[
        str,
        typer.Option(help="nlp, sdp, parabolic, opf. For curves: nlp, mar-opf, mar-opf-mip, r-opf, ieee1547."),
    ] = "nlp",
    bound: Annotated[
        Literal["sdp", "parabolic"] | None, typer.Option(help="Add a lower bound on the cost, and the gap to it.")
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Draw a curve design in this HTML file.")] = None,
    load_scale: LoadScale = 1.0,
    as_json: Json = False,
    certificate: Annotated[
        bool, typer.Option("--certificate", help="JSON, with the Lyapunov and state matrices.")
    ] = False,
) -> None:
    """One verified dispatch. Exits 0 if one is accepted, 1 if none is, 2 on bad input."""
    from gridkeel.dispatcher import Dispatcher
    from gridkeel_drivers.wiring import load_checked
    from gridkeel_service.cli.tables import print_result

    loaded = load_checked(site)
    warn_of_missing_forecast(site, loaded)
    if report and not loaded.study:
        raise GridkeelError(f"{site}: --report draws a curve design, and this site has no [[pv]] with curves")
    progress = partial(print, file=sys.stderr, flush=True)
    result = Dispatcher(loaded, method=method, bound=bound, progress=progress).solve(load_scale=load_scale)
    if report:
        from gridkeel_service.voltvar_report import render

        # A report replaces an earlier one, and nothing else.
        write_new(report, render(loaded, result).encode(), "wb" if report.suffix.lower() in (".html", ".htm") else "xb")
    if as_json or certificate:
        print_json(_with_matrices(result) if certificate else result.model_dump(mode="json"))
    else:
        print_result(loaded.name, result)
    raise typer.Exit(0 if result.status == "accepted" else 1)


def powerflow(site: SiteName, load_scale: LoadScale = 1.0, as_json: Json = False) -> None:
    """The network as it stands, under the site file's own setpoints. Exits 1 if it has no steady state."""
    from gridkeel.dispatcher import power_flow
    from gridkeel_drivers.wiring import load_checked
    from gridkeel_service.cli.tables import print_power_flow

    loaded = load_checked(site)
    try:
        flow = power_flow(loaded, load_scale=load_scale)
    except NoEquilibriumError as error:
        print(f"{site}: {error}.", file=sys.stderr)
        raise typer.Exit(1) from error
    if as_json:
        print_json(flow.model_dump(mode="json"))
    else:
        print_power_flow(loaded.name, flow)


def examples(
    name: Annotated[str | None, typer.Argument(help="The example to copy out. Without it, list them.")] = None,
    destination: Annotated[Path, typer.Argument(help="A new file, or a folder.")] = Path(),
    as_json: Json = False,
) -> None:
    """List the bundled sites and scenarios, or copy one out to edit."""
    from gridkeel_hil.scenarios.examples import bundled as bundled_scenarios

    scenarios = bundled_scenarios()
    bundled = bundle.bundled() | scenarios
    if name is None:
        from gridkeel_service.cli.tables import print_table

        rows = {example: bundle.summary(path) for example, path in bundled.items()}
        if as_json:
            kinds = {own: "scenario" if own in scenarios else "site" for own in rows}
            print_json([{"name": own, "summary": summary, "kind": kinds[own]} for own, summary in rows.items()])
        else:
            print_table(["Site", "What it is"], (row for row in rows.items() if row[0] not in scenarios), (0, 1))
            print_table(["Scenario", "What it is"], (row for row in rows.items() if row[0] in scenarios), (0, 1))
            print("\nTry a site with `gridkeel solve` or `demo`, and a scenario with `gridkeel bench`.")
            print("Copy one out with `gridkeel examples NAME [DESTINATION]`.")
        return
    if name not in bundled:
        hint = suggestion(name, bundled) or " (`gridkeel examples` lists them)"
        raise GridkeelError(f"no example {quoted(name)}{hint}")
    target = destination / bundled[name].name if destination.is_dir() else destination
    write_new(target, bundled[name].read_bytes())
    print(json.dumps({"path": str(target)}) if as_json else f"Wrote {target}")
