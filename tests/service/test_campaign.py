"""A seeded campaign of link faults, judged from the plant's side."""

import json
import sqlite3
from collections import Counter

import numpy as np
import pytest

from gridkeel.estimation import frequency_hz
from gridkeel.leeway import standing_of
from gridkeel_hil.meters import Conditions
from tests.running import on_bench
from tests.service.proxy import through_proxy
from tests.sites import changed

CYCLES, PERIOD_S = 1000, 0.4
KINDS = ("drop", "drop reply", "delay", "cut", "truncate", "ignore", "restart")


class Witness:
    """Sees each setting as it reaches the plant."""

    def __init__(self, bench, database):
        self._bench, self._history, self._obey = bench, sqlite3.connect(database), bench.plant.command
        self.writes, self.offences = 0, []
        bench.plant.command = self._see

    def _see(self, settings):
        before = self._spare()
        self._obey(settings)
        self.writes += 1
        # A delayed commit may belong to an earlier cycle; its record is there all the same.
        recent = self._history.execute("SELECT inputs FROM cycles WHERE status = 'accepted' ORDER BY id DESC LIMIT 9")
        steps = [step["settings"] for (inputs,) in recent for step in json.loads(inputs)["steps"]]
        if not any(step.items() >= settings.items() for step in steps):
            self.offences.append(("not verified", settings))
        if self._spare() < min(before, 0):
            self.offences.append(("not safe at the true loads", dict(self._bench.plant.settings)))

    def _spare(self):
        site, plant = self._bench.wiring.site, self._bench.plant
        network = site.network.with_loads(site.network.loads.s * plant.simulation.load_level)
        return standing_of(network, plant.settings, site.leeway, site.detail).spare


@pytest.mark.timeout(500)
@pytest.mark.long
def test_no_fault_brings_an_unverified_setting_and_dispatch_resumes_within_three_cycles(tmp_path):
    random, tally = np.random.default_rng(2026), Counter()

    async def scenario(bench):
        witness, proxy = Witness(bench, tmp_path / "history.sqlite"), bench.proxy

        async def normal_cycle():
            dispatch = await bench.settle(1, PERIOD_S)
            tally["cycles"] += 1
            tally[dispatch.write] += 1
            return dispatch.applied and not dispatch.alarms

        await normal_cycle()
        while tally["cycles"] < CYCLES:
            kind = KINDS[tally["faults"] % len(KINDS)]
            victims = random.choice(
                [1, 2, 3, 4, 1, 2, 3, 4, 5, 7], random.choice([1, 1, 1, 2, 8]), replace=False
            ).tolist()
            proxy.faults = dict.fromkeys(victims, "cut" if kind == "restart" else kind)
            proxy.from_commit = set(victims) if random.random() < 0.5 and kind != "restart" else set()
            for _ in range(random.choice([1, 1, 2, 3, 7])):  # seven outlast the watchdogs
                tally["disturbed"] += not await normal_cycle()
            for unit in (unit for unit in victims if kind == "restart" and unit <= 4):
                bench.plant.reboot(f"dg{unit}")
                bench.advance(PERIOD_S)
            proxy.faults = {}
            tally["faults"] += 1
            recovery = [await normal_cycle() for _ in range(random.integers(6, 14))]
            assert any(recovery[:3]), (kind, victims, bench.service.loop.latest.reason)
            tally[f"resumed in {recovery.index(True) + 1}"] += 1
            assert witness.offences == []
            assert not bench.plant.tripped
        print(dict(tally), f"{witness.writes} writes")
        assert min(tally["disturbed"], tally["faults"]) > 70
        assert tally["unconfirmed"] > 15
        assert frequency_hz(bench.plant.truth()) == pytest.approx(60, abs=0.02)

    document = changed("four-bus", service={"period_s": PERIOD_S}, writes={"validity_s": 2})
    on_bench(tmp_path, document, scenario, Conditions(seed=1), through_proxy)
