"""A dyr file's records, matched to the generators of a MATPOWER case."""

from collections import Counter
from pathlib import Path

from pydantic import ValidationError

from gridkeel.errors import SiteError, quoted
from gridkeel.network.model import Network
from gridkeel.schema import site as schema
from gridkeel.sitefile.problems import explain
from gridkeel.units.registry import UnitKeys


def recorded_keys(grid: schema.Grid, imported: Network | None, folder: Path) -> dict[str, UnitKeys]:
    """By generator. A case has no ids, so those of a bus with several generators are 1, 2, ... in the case's order."""
    if not (grid.dyr and imported):
        return {}
    from gridkeel.netfiles.dyr import read_dyr

    entries, units = read_dyr(folder / grid.dyr, grid.dyr_ignore), [unit for unit in imported.units if unit.origin]
    names = {unit.origin: unit.name for unit in units if unit.origin}
    sharing = Counter(bus for bus, _ in entries) + Counter(unit.origin[0] for unit in units if unit.origin)
    # A bus's only record fits its only generator whatever its id, but not one that follows another out of service.
    alone = {bus: name for (bus, number), name in names.items() if sharing[bus] == 2 and number == "1"}
    found, problems = {}, []
    for (bus, number), entry in entries.items():
        place = f"line {entry.line}: machine {quoted(f'{bus}:{number}')}"
        if (name := names.get((bus, number)) or alone.get(bus)) is None:
            problems.append(f"{place} is no generator in service in the MATPOWER case: list it in grid.dyr_ignore")
            continue
        try:
            found[name] = UnitKeys.model_validate({"control": "machine", **entry.tables})
        except ValidationError as error:
            problems += [f"{place}: {problem}" for problem in explain(error, UnitKeys, entry.tables)]
    if problems:
        raise SiteError(str(folder / grid.dyr), problems)
    return found
