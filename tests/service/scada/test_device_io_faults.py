"""A seeded campaign of link faults, judged from the plant's side."""

import json
import sqlite3
from collections import Counter

import numpy as np
import pytest

from benchmarks.kills import APPLICABLE
from benchmarks.witness import Witness
from gridkeel.estimation import frequency_hz
from gridkeel_hil.plant.metering import Conditions
from tests.running import on_bench
from tests.service.proxy import through_proxy
from tests.sites import changed

CYCLES, PERIOD_S = 1000, 0.4
KINDS = ("drop", "drop reply", "delay", "cut", "truncate", "ignore", "restart")


class Auditor:
    """Looks for each setting in the record as it reaches the plant."""

    def __init__(self, plant, database):
        self._history, self._obey, self.unverified = sqlite3.connect(database), plant.command, []
        plant.command = self._see

    def _see(self, settings):
        self._obey(settings)
        # A delayed commit may belong to an earlier cycle; its record is there all the same.
        recent = self._history.execute(
            "SELECT inputs FROM cycles WHERE status IN (?, ?) ORDER BY id DESC LIMIT 9", APPLICABLE
        )
        steps = [step["settings"] for (inputs,) in recent for step in json.loads(inputs)["steps"]]
        if not any(step.items() >= settings.items() for step in steps):
            self.unverified.append(settings)


@pytest.mark.timeout(500)
@pytest.mark.long
def test_no_fault_brings_an_unverified_setting_and_dispatch_resumes_within_three_cycles(tmp_path):
    random, tally = np.random.default_rng(2026), Counter()

    async def scenario(bench):
        witness, proxy = Witness(bench.wiring.site, bench.plant), bench.proxy
        auditor = Auditor(bench.plant, tmp_path / "history.sqlite")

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
            assert (witness.offences, auditor.unverified) == ([], [])
            assert not bench.plant.tripped
        print(dict(tally), f"{witness.writes} writes")
        assert min(tally["disturbed"], tally["faults"]) > 70
        assert tally["unconfirmed"] > 15
        assert frequency_hz(bench.plant.truth()) == pytest.approx(60, abs=0.02)

    document = changed("four-bus", service={"period_s": PERIOD_S}, writes={"validity_s": 2})
    on_bench(tmp_path, document, scenario, Conditions(seed=1), through_proxy)
