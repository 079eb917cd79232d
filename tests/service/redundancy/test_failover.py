"""A pair of real processes through one fault after another. How long each takes is the benchmark's business."""

import sys

import pytest

from tests.postgres import PASSWORD, postgres_fixture  # noqa: F401
from tests.service.api.test_access import certificate


@pytest.mark.skipif(sys.platform == "win32", reason="there is no signal that freezes a process")
@pytest.mark.long
def test_the_plant_never_sees_two_writers(postgres, tmp_path):
    from benchmarks import failover

    with failover.paired(postgres, tmp_path, certificate(tmp_path, "pair")) as pair:
        _, standby = pair.settled()
        asked = {"limits": {"p_max_kw": 38}, "reason": "a hot day", "expires_in_s": 3600}
        failover.until(lambda: standby.api.put("overrides/dg1", json=asked).is_success)

        failover.frozen(pair, "record")
        failover.without_database(pair, outage_s=1)
        for instance in pair.both:
            state = instance.state()
            assert (state["mode"], [own["unit"] for own in state["overrides"]]) == ("automatic", ["dg1"])
            assert instance.api.get("units/dg1/setpoint").json()["dispatch_id"] >= state["applied_id"]
        assert pair.one_writer_at_a_time()
        assert len({who for _, who in pair.writes}) == 2
        assert pair.sql("SELECT count(*) = max(id) FROM audit") == [(True,)]
        for instance in pair.both:
            assert PASSWORD not in instance.command.stop()[1]
