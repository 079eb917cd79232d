"""Seeded `kill -9`s of the real service in mid-cycle, against a plant that runs on and logs what reaches it."""

import argparse
import asyncio
import json
import os
import random
import sqlite3
import sys
import tempfile
import time
import tomllib
from collections import Counter, defaultdict
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import tomli_w

from benchmarks.report import heading, table
from benchmarks.witness import Witness
from gridkeel.examples import bundled
from gridkeel_drivers.signals import element_of, quantity_of
from gridkeel_drivers.wiring import load_wiring
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.realtime import Simulator
from gridkeel_service.replay import replay
from gridkeel_service.store import Store, file_name
from gridkeel_service.system.processes import in_background

PERIOD_S, VALIDITY_S, PATIENCE_S = 0.2, 30, 120
RAMP_PER_S = {"p_kw": 1.0, "q_kvar": 1.0, "v_pu": 0.005}
SECTIONS = {
    "service": {"bound": "none", "period_s": PERIOD_S},
    "writes": {"ramp_per_s": RAMP_PER_S, "validity_s": VALIDITY_S},
}
# The ramp of one period, and one step of the register.
MOST_CHANGE = {"p_set_kw": 0.2 + 0.01, "q_set_kvar": 0.2 + 0.01, "v_set_pu": 0.001 + 0.0001}
COMMIT = bytes([16, 0, 20])  # how a write to the default map's commit register begins
EVERYTHING = 10**6
APPLICABLE = ("accepted", "infeasible")  # the second as the nearest stable dispatch


class Aim(NamedTuple):
    """Kill when the `count`th Modbus request is seen, or `delay_s` later."""

    count: int
    commits: bool = False  # count only those
    delay_s: float = 0.0
    lost: bool = False  # that request never arrives
    outage: bool = False  # the devices' watchdogs run out before the service is back


def aims(count, seed):
    """Half are at a commit. The rest are anywhere in the first two cycles, recovery included."""
    chance = random.Random(seed)
    for _ in range(count):
        commits, later = chance.random() < 0.5, chance.random() < 0.4
        number, delay_s = chance.randint(1, 8 if commits else 60), chance.uniform(0, 0.004 if commits else 0.04)
        yield Aim(number, commits, later * delay_s, not later and chance.random() < 0.5, chance.random() < 0.2)


async def _frame(reader):
    header = await reader.readexactly(6)
    return header + await reader.readexactly(int.from_bytes(header[4:], "big"))


class Range:
    """The plant, behind a relay that pulls the trigger."""

    def __init__(self, site):
        self.site, self.wiring, self._skipped_s = site, load_wiring(site).on_loopback(0), 0.0
        self.history = site.parent / file_name(self.wiring.site.name)
        self.plant = DynamicPlant(self.wiring.site, Conditions(), lambda: time.monotonic() + self._skipped_s)
        self.witness = Witness(self.wiring.site, self.plant)
        self._command, self.plant.command = self.plant.command, self._logged
        self.arrivals = []  # the newest record at that moment, whether it was `writing`, and the settings, old and new
        self.printed, self.starts = [], 0
        self._aim, self._left, self._process, self._dead = None, 0, None, False

    def _logged(self, settings):
        newest = "SELECT id, json_extract(dispatch, '$.writing') FROM cycles ORDER BY id DESC LIMIT 1"
        with closing(sqlite3.connect(f"{self.history.as_uri()}?mode=ro", uri=True, timeout=PATIENCE_S)) as connection:
            number, writing = connection.execute(newest).fetchone() or (0, False)
        self.arrivals.append((number, writing, {name: self.plant.settings[name] for name in settings}, dict(settings)))
        self._command(settings)

    def _kill(self):
        self._dead = True
        self._process.kill()

    def _passes(self, request):
        if self._dead:
            return False
        if (aim := self._aim) and (request[7:10] == COMMIT or not aim.commits):
            self._left -= 1
            if self._left == 0 and aim.delay_s:
                asyncio.get_running_loop().call_later(aim.delay_s, self._kill)
            elif self._left == 0:
                self._kill()
                return not aim.lost
        return True

    async def _relay(self, reader, writer):
        from_plant, to_plant = await asyncio.open_connection("127.0.0.1", self.wiring.first_port)
        with suppress(OSError, EOFError, asyncio.CancelledError), closing(writer), closing(to_plant):
            while self._passes(request := await _frame(reader)):
                to_plant.write(request)
                writer.write(await _frame(from_plant))

    async def _serve(self, port, aim):
        """Until it is killed, or with no aim until it has applied a dispatch."""
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("GRIDKEEL_")}
        command = [sys.executable, "-m", "gridkeel_service", "serve", self.site, "--json", "--port", "0"]
        command += ["--plant-port", str(port), *([] if self.starts else ["--mode", "automatic"])]
        self._aim, self._left, self._dead, self.starts = aim, aim and aim.count, False, self.starts + 1
        process = self._process = await asyncio.create_subprocess_exec(
            *command, stdout=asyncio.subprocess.PIPE, env=inherited | {"GRIDKEEL_DATA_DIR": str(self.site.parent)}
        )
        try:
            async with asyncio.timeout(PATIENCE_S):
                async for line in process.stdout:
                    self.printed.append(event := json.loads(line))
                    if aim is None and event.get("applied") and not self._dead:
                        process.terminate()
                        await process.wait()
                        return
            if not self._dead:
                raise RuntimeError(f"start {self.starts} ended by itself")
        except TimeoutError:
            process.kill()
            raise RuntimeError(f"start {self.starts} got nowhere: {self.printed[-1:]}") from None
        finally:
            await process.wait()

    async def run(self, kills):
        rig = Simulator(self.wiring, self.plant)
        await rig.start()
        async with in_background(rig.run(1.0)), await asyncio.start_server(self._relay, "127.0.0.1", 0) as relay:
            for aim in [*kills, None]:
                await self._serve(relay.sockets[0].getsockname()[1], aim)
                self._skipped_s += VALIDITY_S if aim and aim.outage else 0


def _by_unit(steps):
    """The write as the plant should see it: each unit's part of each step."""
    return [
        {name: value for name, value in step.settings.items() if element_of(name) == unit}
        for step in steps
        for unit in dict.fromkeys(map(element_of, step.settings))
    ]


def _plant_faults(shot):
    if shot.plant.tripped:
        yield f"the plant blacked out: {shot.plant.tripped}"
    yield from shot.witness.offences
    for number, writing, old, new in shot.arrivals:
        if not writing:
            yield f"settings arrived after cycle {number} with no intent on record"
        for name, value in new.items():
            if abs(value - old[name]) > MOST_CHANGE.get(quantity_of(name), float("inf")):
                yield f"cycle {number}: {name} jumped from {old[name]} to {value}"


def _cycle_faults(shot, dispatch, parts, arrived):
    if dispatch.writing:
        yield "is left writing"
    if any(settings not in parts or arrived.count(settings) > parts.count(settings) for settings in arrived):
        yield "has no step for settings that arrived"
    if arrived and not (dispatch.status in APPLICABLE and replay(shot.history, dispatch.id).gate.agrees):
        yield "does not pass the gate again"
    if len(arrived) != {"none": 0, "confirmed": len(parts)}.get(dispatch.write, len(arrived)):
        yield f"says {dispatch.write}, and {len(arrived)} of its {len(parts)} parts arrived"


def _trail_faults(shot, cycles, audit, interrupted):
    for name, records in ("cycle", cycles), ("audit", audit):
        if [record.id for record in records] != list(range(1, len(records) + 1)):
            yield f"the {name} ids have a gap or a double"
    if (starts := sum(entry.action == "start" for entry in audit)) != shot.starts:
        yield f"{shot.starts} starts have {starts} entries"
    recovered = [(int(entry.subject), entry.detail["write"]) for entry in audit if entry.action == "recover"]
    if sorted(recovered) != [(own.id, own.write) for own in interrupted]:
        yield "the interrupted cycles and the audit trail's recoveries differ"
    kept = {own.id: own.model_dump(mode="json", include={"id", "time", "applied"}) for own in cycles}
    for line in (line for line in shot.printed if line["event"] == "cycle"):
        if line["id"] not in kept or not kept[line["id"]].items() <= line.items():
            yield f"cycle {line['id']} was printed, and is lost or changed"


def judge(shot):
    """Every fault, and a count of the interrupted writes by what had arrived and by what recovery said."""
    arrived, outcomes = defaultdict(list), Counter()
    for number, *_, settings in shot.arrivals:
        arrived[number].append(settings)
    with closing(Store(shot.history)) as store:
        cycles, audit = store.history.page(EVERYTHING)[::-1], store.journal.audit(EVERYTHING)[::-1]
        parts = {own.id: _by_unit(store.history.inputs(own.id).steps) for own in cycles}
    interrupted = [own for own in cycles if (own.reason or "").startswith("Interrupted")]
    faults = [*_plant_faults(shot), *_trail_faults(shot, cycles, audit, interrupted)]
    for own in cycles:
        faults += [f"cycle {own.id} {fault}" for fault in _cycle_faults(shot, own, parts[own.id], arrived[own.id])]
    for own in interrupted:
        outcomes[{0: "nothing", len(parts[own.id]): "all"}.get(len(arrived[own.id]), "a part"), own.write] += 1
    return faults, outcomes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kills", type=int, nargs="?", default=100)
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    heading(f"{asked.kills} kills of the service on four-bus, with a ramp limit, seed {asked.seed}")
    with tempfile.TemporaryDirectory(prefix="gridkeel-kills-") as scratch:
        path = Path(scratch) / "site.toml"
        path.write_text(tomli_w.dumps(tomllib.loads(bundled()["four-bus"].read_text()) | SECTIONS), encoding="utf-8")
        asyncio.run((done := Range(path)).run(aims(asked.kills, asked.seed)))
        found, counted = judge(done)
    table(["Had reached the plant", "Recovery said", "Writes"], ((*key, n) for key, n in sorted(counted.items())))
    cycles_seen = len({number for number, *_ in done.arrivals})
    print(f"\n{len(done.arrivals)} sets of settings reached the plant, from {cycles_seen} cycles.")
    sys.exit("\n".join(found) or print("No fault."))
