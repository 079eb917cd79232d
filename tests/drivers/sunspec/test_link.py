"""The plant's SunSpec devices, against gridkeel's driver and against pysunspec2."""

import asyncio
import functools
from contextlib import asynccontextmanager

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

from gridkeel_drivers.errors import DriverError, EncodingError
from gridkeel_drivers.fleet import Fleet, Quality
from gridkeel_drivers.signals import SETTINGS, Element, Role
from gridkeel_drivers.sunspec.config import SunSpecDevice
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.protocols import servers_for


def named(values):
    return {f"pv1.{quantity}": float(value) for quantity, value in values.items()}


MEASURED = named({"p_kw": 12.345, "q_kvar": -3.2, "v_pu": 1.0125, "frequency_hz": 49.987, "running": 1})
AT_BOOT = named({"p_set_kw": 10, "q_set_kvar": 0, "fallback_p_kw": 10, "fallback_q_kvar": 0, "valid_s": 0})
ORDER = named({"p_set_kw": 120.5, "q_set_kvar": -4.25, "fallback_p_kw": 5, "fallback_q_kvar": 1, "valid_s": 30})
CORNERS = (0.9, 0.97, 1.03, 1.07, 0.3, 0.01, -0.01, -0.35, 2.5, 1.05, 1.09, 1, 0.1, 7)
CURVES = named(dict(zip(SETTINGS[Role.CURVES], CORNERS, strict=True)))
DROOP = {"deadband_over_hz": 0.0171, "deadband_under_hz": 0.05, "droop_over_pu": 0.03, "droop_under_pu": 0.04}
DROOP |= {"response_s": 1.5}


def in_loop(test):
    return functools.wraps(test)(lambda *args, **kwargs: asyncio.run(test(*args, **kwargs)))


async def values_of(fleet):
    return {signal: reading.value for signal, reading in (await fleet.read()).readings.items()}


class Bench:
    def __init__(self, role, options):
        self.elements, self.options = [Element("pv1", role, 400.0)], options
        self.applied, self.beats, self.refusing, self.port = [], [], False, 0

    @property
    def devices(self):
        return [SunSpecDevice(name="inverter", element="pv1", port=self.port, **self.options)]

    async def boot(self):
        (self.server,) = servers_for(self.devices, self.elements, PlantSide(self.take, self.beats.append))
        self.server.publish(MEASURED | AT_BOOT)
        (self.port,) = await self.server.start()

    def take(self, settings):
        if self.refusing:
            raise ValueError("not now")
        self.applied.append(settings)

    async def with_pysunspec2(self, use):
        def run():
            client = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=self.port, timeout=5)
            try:
                client.scan()
                use(client)
            finally:
                client.disconnect()

        await asyncio.to_thread(run)


@asynccontextmanager
async def running(role=Role.FOLLOWING, **options):
    bench = Bench(role, options)
    await bench.boot()
    fleet = Fleet(bench.devices, bench.elements)
    try:
        await fleet.read()
        yield bench, fleet
    finally:
        await fleet.close()
        await bench.server.stop()


@in_loop
async def test_read_write_and_heartbeat():
    async with running() as (bench, fleet):
        assert await values_of(fleet) == MEASURED | AT_BOOT
        assert (await fleet.write(ORDER, before=AT_BOOT)).confirmed
        assert await fleet.heartbeat(["inverter"]) == {}
        assert bench.applied == [ORDER]
        assert set(bench.beats) == {"inverter"}
        assert await values_of(fleet) == MEASURED | ORDER


@in_loop
async def test_a_short_validity_never_rounds_to_forever():
    async with running() as (_, fleet):
        assert fleet.rounding.as_stored(named({"valid_s": 0.2, "p_set_kw": 1.23456})) == named(
            {"valid_s": 1, "p_set_kw": 1.235}
        )
        with pytest.raises(EncodingError):
            fleet.rounding.as_stored(named({"valid_s": -0.2}))


@in_loop
async def test_a_heartbeat_leaves_the_fallback_in_force():
    async with running() as (bench, fleet):
        await fleet.write(ORDER)
        reverted = named({"p_set_kw": 5, "q_set_kvar": 1})
        bench.server.publish(reverted)
        await fleet.heartbeat(["inverter"])
        assert await values_of(fleet) == MEASURED | ORDER | reverted
        assert bench.applied == [ORDER]


@in_loop
async def test_without_reversion_timers():
    async with running(watchdog=False) as (bench, fleet):
        order = named({"p_set_kw": 3, "q_set_kvar": 2})
        assert (await fleet.write(order)).confirmed
        assert await fleet.heartbeat(["inverter"]) == {}
        assert (bench.applied, bench.beats) == ([order], [])

        hopeful = Fleet([bench.devices[0].model_copy(update={"watchdog": True})], bench.elements)
        assert "set watchdog = false" in (await hopeful.read()).faults["inverter"]
        assert not (await hopeful.write(ORDER)).touched
        await hopeful.close()


@in_loop
async def test_a_refusal_and_a_restart():
    async with running() as (bench, fleet):
        bench.refusing = True
        assert "illegal value" in (await fleet.write(ORDER)).problems["inverter"]
        bench.refusing = False
        await bench.server.stop()
        assert {reading.quality for reading in (await fleet.read()).readings.values()} == {Quality.UNREACHABLE}
        await bench.boot()
        assert await values_of(fleet) == MEASURED | AT_BOOT
        assert (await fleet.write(ORDER)).confirmed


@in_loop
async def test_large_and_missing_measurements():
    async with running() as (bench, fleet):
        bench.server.publish(named({"p_kw": 2500.04, "q_kvar": "nan", "v_pu": 2, "running": 0}))
        values = await values_of(fleet)
        assert [values[signal] for signal in MEASURED] == [2500, None, 2, 49.987, 0]


@pytest.mark.parametrize(("role", "watts"), [(Role.LOAD, -12345), (Role.CONNECTION, 12345)])
@in_loop
async def test_meters(role, watts):
    async with running(role) as (bench, fleet):
        bench.server.publish(named({"closed": 1}))
        values = await values_of(fleet)
        assert (values["pv1.p_kw"], values.get("pv1.closed", 1), fleet.settings) == (12.345, 1, {})

        def use(client):
            assert client.models[701][0].W.cvalue == watts

        await bench.with_pysunspec2(use)


@in_loop
async def test_curves_change_only_on_activation():
    async with running(Role.CURVES) as (bench, fleet):
        before = await values_of(fleet)
        fleet.rounding.as_stored(CURVES)
        await fleet.links["inverter"].prepare(CURVES)
        assert (bench.applied, await values_of(fleet)) == ([], before)
        assert (await fleet.write(CURVES)).confirmed
        assert (len(bench.applied), bench.applied[-1]) == (2, CURVES)

        steeper = CURVES | named({"vv_q4_pu": -0.4})
        assert (await fleet.write(steeper)).confirmed
        assert bench.applied[2:] == [steeper]

        def use(client):
            curve = client.models[705][0].Crv[0]
            assert [(point.V.cvalue, point.Var.cvalue) for point in curve.Pt] == [
                (90, 30),
                (97, 1),
                (103, -1),
                (107, -40),
            ]
            assert (curve.RspTms.cvalue, client.models[706][0].Crv[0].Pt[1].W.cvalue) == (2.5, 10)

        await bench.with_pysunspec2(use)


@in_loop
async def test_a_refused_curve_stops_the_write():
    async with running(Role.CURVES) as (bench, fleet):
        before = await values_of(fleet)
        report = await fleet.write(CURVES | named({"vw_v2_pu": 1.01}))
        assert not report.touched
        assert "list them rising" in report.problems["inverter"]
        bench.refusing = True
        assert "refused to adopt the volt-var curve" in (await fleet.write(CURVES)).problems["inverter"]
        assert await values_of(fleet) == before
        bench.refusing = False
        assert (await fleet.write(CURVES)).confirmed


@in_loop
async def test_droop_adoption_and_inspection():
    async with running() as (bench, fleet):
        link = fleet.links["inverter"]
        assert (await link.inspect()).findings == []
        with pytest.raises(DriverError, match="exactly these settings"):
            await link.adopt_droop({"response_s": 1})
        assert await link.adopt_droop(DROOP) == DROOP | {"deadband_over_hz": 0.017}
        bench.server.publish(named({"rated_kw": 150, "soc_pct": 61.5}))
        found = (await fleet.inspect())["inverter"]
        shown = {point.signal: point.value for point in found.points}
        assert [shown[name] for name in ("711.Ctl1.KUf", "702.WMaxRtg", "713.SoC")] == [0.04, 150_000, 61.5]
        assert ["frequency droop" in finding for finding in found.findings] == [True]
        assert bench.applied == []


@in_loop
async def test_pysunspec2_scans_reads_and_writes():
    def use(client):
        assert [model.model_id for model in client.model_list] == [1, 701, 702, 704, 705, 706, 711, 713]
        assert not any(model.error_info for model in client.model_list)
        ac, controls = client.models[701][0], client.models[704][0]
        assert (client.common[0].SN.value, ac.TmpAmb.value) == ("pv1", None)
        assert [ac.W.cvalue, ac.Var.cvalue, ac.LLV.cvalue, ac.Hz.cvalue] == [12345, -3200, 405, 49.987]
        controls.WSet.cvalue = 7500
        controls.write()
        controls.VarSetRvrtTms.value = 20
        controls.write()
        volt_var = client.models[705][0]
        for model, point, value in (
            (controls, controls.WSetEna, 0),
            (controls, controls.WSet_SF, 1),
            (volt_var, volt_var.Crv[0].ActPt, 2),
        ):
            model.read()
            point.value = value
            with pytest.raises(ModbusClientException, match=r"exception:? [23]"):
                model.write()
            point.dirty = False

    async with running() as (bench, fleet):
        await bench.with_pysunspec2(use)
        first = AT_BOOT | named({"p_set_kw": 7.5})
        assert bench.applied == [first, first | named({"valid_s": 20})]
        assert await values_of(fleet) == MEASURED | bench.applied[-1]


@in_loop
async def test_pysunspec2_adopts_a_curve():
    def use(client):
        volt_watt = client.models[706][0]
        volt_watt.Crv[1].Pt[0].V.cvalue = 107
        volt_watt.write()
        for curve, result in ((9, 2), (2, 1)):
            volt_watt.AdptCrvReq.value = curve
            volt_watt.write()
            volt_watt.read()
            assert volt_watt.AdptCrvRslt.value == result

    async with running(Role.CURVES) as (bench, _):
        await bench.with_pysunspec2(use)
        assert [(len(settings), settings["pv1.vw_v1_pu"]) for settings in bench.applied] == [(14, 1.07)]
