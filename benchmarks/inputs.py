"""What each reader takes on a file of the usual size, on one ten times that, and on one of 100 MiB that it refuses.

Each reading runs in a process of its own, after a small file has brought in the reader's libraries. Memory is the
growth of the process's peak, so it needs Linux or macOS. Arguments choose rows by name.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from benchmarks.microgrids import microgrid
from benchmarks.report import heading, peak_megabytes, table
from gridkeel import GridkeelError, load_site
from gridkeel.files.text import read_bytes
from gridkeel.forecast.sheet import MAX_BYTES, parse_forecast
from gridkeel.netfiles.dyr import read_dyr
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.wiring import load_wiring
from gridkeel_hil.external_rig.loading import load_rig
from gridkeel_hil.scenarios.loading import load_scenario
from gridkeel_service.bench.campaign.output import scenario_text
from gridkeel_service.bench.campaign.plan import plan_campaign

OVERSIZE = 100 * 2**20
SCENARIO = {"format": 1, "name": "long", "site": "four-bus", "duration_s": 100}


def site(path: Path, buses: int) -> None:
    path.write_text(scenario_text(microgrid(buses // 3, "full")))


def scenario(path: Path, events: int) -> None:
    steps = [{"at_s": 100 * k / events, "kind": "load", "name": "load3", "scale": 1 + k % 2} for k in range(events)]
    path.write_text(scenario_text(SCENARIO | {"event": steps}))


def campaign(path: Path, runs: int) -> None:
    swept = {"path": "set.inverter.*.droop.hz_per_kw", "min": 0.002, "max": 0.04, "steps": runs}
    path.write_text(scenario_text(SCENARIO | {"campaign": {"parameter": [swept]}}))


def rig(path: Path, points: int) -> None:
    """With its site, which has a load for each point."""
    path.with_name("site.toml").write_text(scenario_text(document := microgrid(points // 3, "reduced")))
    own = [{"event": "load", "name": load["name"], "address": 2 * k} for k, load in enumerate(document["load"])]
    path.write_text(scenario_text({"format": 1, "device": [{"name": "rig", "port": 5025, "points": own}]}))


def point_map(path: Path, points: int) -> None:
    path.write_text("signal,register,address\n" + "".join(f"load{k}.p_kw,input,{2 * k}\n" for k in range(points)))


def forecast(path: Path, rows: int) -> None:
    times = (datetime(2027, 1, 1, tzinfo=UTC) + timedelta(hours=k) for k in range(rows))
    lines = (f"{at:%Y-%m-%d %H:%M},0.{40 + at.hour},0.{10 + at.hour},0.12\n" for at in times)
    path.write_text("time,load,pv,price\n" + "".join(lines))


def _tables(buses: int) -> dict[str, list[list[float]]]:
    return {
        "bus": [[k, 3 if k == 1 else 1, 0.01, 0.002, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9] for k in range(1, buses + 1)],
        "gen": [[1, 0, 0, 80, -80, 1, 100, 1, 200, 0]],
        "branch": [[k // 2, k, 0.01, 0.02, 0, 250, 0, 0, 0, 0, 1, -360, 360] for k in range(2, buses + 1)],
    }


def matlab(path: Path, buses: int) -> None:
    bodies = {name: "".join(" ".join(map(str, row)) + ";\n" for row in rows) for name, rows in _tables(buses).items()}
    tables = "".join(f"mpc.{name} = [\n{body}];\n" for name, body in bodies.items())
    path.write_text(f"function mpc = tree\nmpc.version = '2';\nmpc.baseMVA = 100;\n{tables}")


def mat(path: Path, buses: int) -> None:
    from scipy.io import savemat

    savemat(path, {"mpc": {"version": "2", "baseMVA": 100.0, **_tables(buses)}})


def pandapower(path: Path, buses: int) -> None:
    import pandapower as pp

    pp.create_buses(net := pp.create_empty_network(), buses, vn_kv=20)
    pp.create_ext_grid(net, 0)
    ends = list(range(1, buses))
    pp.create_lines(net, [k // 2 for k in ends], ends, 0.1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, ends, 0.001)
    pp.to_json(net, str(path))


def opendss(path: Path, nodes: int) -> None:
    elements = "".join(
        f"New Line.l{k} bus1=b{k // 2} bus2=b{k} length=0.1\nNew Load.s{k} bus1=b{k} kv=12.47 kw=3\n"
        for k in range(2, nodes // 3 + 1)
    )
    path.write_text(f"New Circuit.tree basekv=12.47 bus1=b1\n{elements}Set VoltageBases=[12.47]\nCalcVoltageBases\n")


def dyr(path: Path, machines: int) -> None:
    records = (
        "'GENROU' 1 6.5 0.03 0.5 0.05 7.0 1.0 0.9 0.85 0.13 0.2 0.1 0.05 0 0",
        "'IEEET1' 1 0.03 30 0.1 9 -8 0.9 0.4 0.05 0.6 0 1.5 0.05 3 0.3",
        "'TGOV1' 1 0.04 0.4 1.1 0.1 1.5 6 0.5",
    )
    path.write_text("".join(f"{bus + 1} {record} /\n" for bus in range(machines) for record in records))


def read_rig(path: Path) -> object:
    return load_rig(path, load_wiring(path.with_name("site.toml")))


def read_point_map(path: Path) -> object:
    return ModbusDevice.model_validate({"name": "map", "points_csv": path.name}, context={"folder": path.parent})


def read_forecast(path: Path) -> object:
    return parse_forecast(read_bytes(path, MAX_BYTES), str(path), ZoneInfo("UTC"), {})


class Reader(NamedTuple):
    suffix: str
    usual: int
    counted: str
    write: Callable[[Path, int], None]
    read: Callable[[Path], object]


READERS = {
    "Site": Reader("toml", 75, "buses", site, load_site),
    "Scenario": Reader("toml", 100, "events", scenario, load_scenario),
    "Campaign": Reader("toml", 200, "runs", campaign, lambda path: plan_campaign(load_scenario(path))),
    "Rig file, with its site": Reader("toml", 60, "points", rig, read_rig),
    "Point map": Reader("csv", 200, "points", point_map, read_point_map),
    "Forecast": Reader("csv", 8760, "rows", forecast, read_forecast),
    "MATPOWER text": Reader("m", 300, "buses", matlab, load_site),
    "MATPOWER binary": Reader("mat", 300, "buses", mat, load_site),
    "pandapower": Reader("json", 300, "buses", pandapower, load_site),
    "OpenDSS": Reader("dss", 270, "nodes", opendss, load_site),
    "dyr": Reader("dyr", 54, "machines", dyr, read_dyr),
}


def write(name: str, paths: dict[int, Path]) -> None:
    for size, path in paths.items():
        path.parent.mkdir()
        READERS[name].write(path, size)


def measured(name: str, small: Path, path: Path) -> str:
    READERS[name].read(small)
    before, started = peak_megabytes(), time.process_time()
    READERS[name].read(path)
    return f"{1e3 * (time.process_time() - started):.0f} ms, {peak_megabytes() - before:.0f} MB"


def refused(name: str, path: Path) -> str:
    READERS[name].read(path)
    with path.open("r+b") as file:
        file.truncate(OVERSIZE)
    started = time.process_time()
    try:
        READERS[name].read(path)
    except (GridkeelError, DriverError, ValueError) as error:
        if "larger than the limit" in str(error):
            return f"{1e3 * (time.process_time() - started):.0f} ms"
        raise
    return "not refused"


def rows(pool: ProcessPoolExecutor, folder: Path) -> Iterator[list[str]]:
    for number, name in enumerate(sys.argv[1:] or READERS):
        reader = READERS[name]
        sizes = (12, reader.usual, 10 * reader.usual)
        paths = {size: folder / f"{number}-{size}" / f"input.{reader.suffix}" for size in sizes}
        pool.submit(write, name, paths).result()
        small, usual, tenfold = paths.values()
        figures = [pool.submit(measured, name, small, path).result() for path in (usual, tenfold)]
        size = f"{tenfold.stat().st_size / 1e3:.0f} kB"
        yield [name, f"{reader.usual} {reader.counted}", *figures, size, pool.submit(refused, name, small).result()]


if __name__ == "__main__":
    heading("Processor time and added peak memory to read a file")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1, max_tasks_per_child=1) as workers:
        columns = ["Input", "Usual size", "Usual", "Ten times", "Its file", "Refusal of 100 MiB"]
        table(columns, rows(workers, Path(scratch)))
