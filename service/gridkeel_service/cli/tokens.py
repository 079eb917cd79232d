"""`gridkeel token`. A running service takes up a change within two seconds."""

import getpass
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gridkeel.errors import GridkeelError, quoted, suggestion
from gridkeel_service.cli.offline import print_json
from gridkeel_service.cli.options import Json, SiteName

if TYPE_CHECKING:
    from gridkeel.site import Site
    from gridkeel_service.store.tokens import Tokens

app = typer.Typer(help="Make, list and revoke the tokens of a site's API and console.", no_args_is_help=True)
Name = Annotated[str, typer.Argument(help="Of the person or box, as the audit trail will show it.")]


def _actor() -> str:
    with suppress(OSError, KeyError):
        return f"shell:{getpass.getuser()}"
    return "shell:"


@contextmanager
def _opened(site: str) -> Iterator[tuple["Site", "Tokens"]]:
    from gridkeel.sitefile.loading import load_site
    from gridkeel_service.store import Store, location_of

    loaded = load_site(site)
    with closing(Store(location_of(loaded.name))) as store:
        yield loaded, store.tokens


@app.command()
def add(
    site: SiteName,
    name: Name,
    role: Annotated[Literal["viewer", "operator", "controller"], typer.Option(help="What it may do.")] = "viewer",
    unit: Annotated[
        list[str] | None, typer.Option(help="A unit whose setpoint a controller may poll; repeat it.")
    ] = None,
) -> None:
    """Make a token and print it. It cannot be shown again."""
    if bool(unit) != (role == "controller"):
        raise GridkeelError("--unit and --role controller go together")
    with _opened(site) as (loaded, tokens):
        known = [own.name for own in loaded.network.units]
        if unknown := [own for own in unit or () if own not in known]:
            raise GridkeelError(f"{site}: there is no unit {quoted(unknown[0])}{suggestion(unknown[0], known)}")
        print(tokens.add(name, role, unit or (), _actor()))


@app.command("list")
def show(site: SiteName, as_json: Json = False) -> None:
    """Their names and roles."""
    from gridkeel_service.cli.tables import print_table

    with _opened(site) as (_, tokens):
        found = list(tokens.all().values())
    if as_json:
        print_json([token.model_dump(mode="json") for token in found])
    elif found:
        days = ([f"{t:%Y-%m-%d}" if t else "" for t in (token.made, token.revoked)] for token in found)
        rows = ([token.name, token.role, ", ".join(token.units), *own] for token, own in zip(found, days, strict=True))
        print_table(["Name", "Role", "Units", "Made", "Revoked"], rows, range(5))
    else:
        print("There are no tokens yet: make one with `gridkeel token add SITE NAME --role ROLE`.")


@app.command()
def revoke(site: SiteName, name: Name) -> None:
    """End a token for good."""
    with _opened(site) as (_, tokens):
        tokens.revoke(name, _actor())
    print(f"Revoked {name}")
