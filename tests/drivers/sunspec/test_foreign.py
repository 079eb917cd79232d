"""The driver against the device image that comes with pysunspec2, which also does all the encoding here."""

import asyncio
import struct
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path

import pytest
import sunspec2
from pymodbus.constants import ExcCodes
from sunspec2.file.client import FileClientDevice

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.fleet import Fleet
from gridkeel_drivers.modbus.server import Listener
from gridkeel_drivers.signals import Element, Role
from gridkeel_drivers.sunspec.config import SunSpecDevice
from tests.drivers.sunspec.test_link import CURVES, ORDER, in_loop, named, values_of

CONTROLS = {"Ena": 0, "Mod": 0, "": 0, "Rvrt": 0, "EnaRvrt": 0, "RvrtTms": 0, "RvrtRem": 7, "_SF": 1}


class Image:
    """Plain memory with no behaviour of its own, but for `on_write`."""

    def __init__(self, base=40000):
        self.device = FileClientDevice(str(Path(sunspec2.__file__).parent / "tests/test_data/device_1547.json"))
        self.device.scan()
        self.base, self.writes, self.ignoring, self.on_write = base, [], False, lambda: None
        self.chain = list(self.device.model_list)
        self.tail = [0xFFFF, 0]

    def __getitem__(self, model):
        return self.device.models[model][0]

    def set(self, model, **numbers):
        for name, number in numbers.items():
            self[model].points[name].value = number

    def with_setpoints(self):
        self.set(704, **{axis + ending: n for axis in ("WSet", "VarSet") for ending, n in CONTROLS.items()})
        return self

    def with_curves(self):
        for model in (705, 706):
            self.set(model, RspTms_SF=-1, Ena=0, AdptCrvRslt=1)
        return self

    def read(self, table, addresses):
        data = b"SunS" + b"".join(model.get_mb() for model in self.chain)
        words = [*struct.unpack(f">{len(data) // 2}H", data), *self.tail]
        if table != "holding" or addresses.start < self.base or addresses.stop > self.base + len(words):
            return ExcCodes.ILLEGAL_ADDRESS
        return words[addresses.start - self.base : addresses.stop - self.base]

    def write(self, table, address, registers):
        offset = 2 * (address - self.base - 2)
        for model in self.chain:
            data = bytearray(model.get_mb())
            if offset < len(data):
                self.writes.append((model.model_id, offset // 2, len(registers)))
                data[offset : offset + 2 * len(registers)] = struct.pack(f">{len(registers)}H", *registers)
                if not self.ignoring:
                    model.set_mb(bytes(data))
                    self.on_write()
                return
            offset -= len(data)


@asynccontextmanager
async def served(image, role=Role.FOLLOWING, nominal_v=240.0, **options):
    image.listener = Listener({1: image})
    image.port = await image.listener.open("127.0.0.1", 0)
    device = SunSpecDevice(name="d", element="pv1", port=image.port, timeout_s=0.3, **options)
    fleet = Fleet([device], [Element("pv1", role, nominal_v)])
    try:
        yield fleet
    finally:
        await fleet.close()
        image.listener.close()


@pytest.mark.parametrize("base", [40000, 0, 50000])
@in_loop
async def test_it_reads_what_pysunspec2_reads(base):
    image = Image(base)
    async with served(image) as fleet:
        values, ac = await values_of(fleet), image[701]
        ours = [values[f"pv1.{quantity}"] for quantity in ("p_kw", "q_kvar", "v_pu", "frequency_hz")]
        assert ours == pytest.approx([ac.W.cvalue / 1e3, ac.Var.cvalue / 1e3, ac.LLV.cvalue / 240, ac.Hz.cvalue])
        assert values["pv1.p_set_kw"] is None
        found = (await fleet.inspect())["d"]
        compared = 0
        for point in found.points:
            model, *path, name = point.signal.split(".")
            if model.isdigit():
                theirs = (image[int(model)].Ctl[0] if path else image[int(model)]).points[name].cvalue
                assert (point.raw if model == "1" else point.value) == pytest.approx(theirs), point
                compared += theirs is not None
        assert compared >= 18
        assert any("takes no setpoints" in finding for finding in found.findings)
        assert not (await fleet.write(ORDER)).touched
        assert image.writes == []


@in_loop
async def test_one_request_switches_setpoints_on():
    image = Image().with_setpoints()
    image.set(704, VarSetPri=1)
    async with served(image) as fleet:
        assert (await values_of(fleet))["pv1.p_set_kw"] is None
        assert (await fleet.write(ORDER)).confirmed
        assert image.writes == [(704, 22, 25)]
        held = image[704]
        assert (held.WSet.cvalue, held.VarSet.cvalue, held.WSetRvrt.cvalue) == (120500, -4250, 5000)
        assert (held.WSetMod.value, held.VarSetMod.value, held.VarSetPri.value) == (1, 4, 1)
        before = held.get_mb()
        assert await fleet.heartbeat(["d"]) == {}
        assert (image.writes[1:], held.get_mb()) == ([(704, 31, 2), (704, 45, 2)], before)


@pytest.mark.parametrize(
    ("change", "invalid"),
    [
        ({"WSetEna": 0}, {"p_set_kw", "fallback_p_kw"}),
        ({"VarSetEna": 0}, {"q_set_kvar", "fallback_q_kvar"}),
        ({"WSetMod": 0}, {"p_set_kw", "fallback_p_kw"}),
        ({"VarSetEnaRvrt": 0}, {"fallback_q_kvar"}),
        ({"VarSetRvrtTms": 0}, {"valid_s"}),
    ],
)
@in_loop
async def test_what_is_held_but_not_followed_is_invalid(change, invalid):
    image = Image().with_setpoints()
    async with served(image) as fleet:
        await fleet.read()
        await fleet.write(ORDER)
        image.set(704, **change)
        values = await values_of(fleet)
        assert {signal.removeprefix("pv1.") for signal in ORDER if values[signal] is None} == invalid


@in_loop
async def test_a_timer_that_ran_out_shows_the_fallback_and_is_not_restarted():
    image = Image().with_setpoints()
    async with served(image) as fleet:
        await fleet.read()
        await fleet.write(ORDER)
        image.set(704, WSetRvrtRem=0, VarSetRvrtRem=0)
        values = await values_of(fleet)
        assert (values["pv1.p_set_kw"], values["pv1.q_set_kvar"]) == (5, 1)
        await fleet.heartbeat(["d"])
        assert len(image.writes) == 1


@in_loop
async def test_without_a_watchdog_a_running_timer_is_stopped():
    image = Image().with_setpoints()
    image.set(704, WSetEna=1, WSetMod=1, WSetRvrtTms=60)
    async with served(image, watchdog=False) as fleet:
        assert (await values_of(fleet))["pv1.p_set_kw"] is None
        assert (await fleet.write(named({"p_set_kw": 3, "q_set_kvar": 2}))).confirmed
        assert image[704].WSetRvrtTms.value == 0


@in_loop
async def test_no_write_under_an_unknown_or_changed_scale_factor():
    image = Image().with_setpoints()
    async with served(image) as fleet:
        assert "were not known" in (await fleet.write(ORDER)).problems["d"]
        image.set(704, WSet_SF=2)
        assert "scale factor of model 704 changed" in (await fleet.write(ORDER)).problems["d"]
        fleet.rounding.as_stored(ORDER)
        await fleet.links["d"].prepare(ORDER)
        image.set(704, WSet_SF=0)
        with pytest.raises(LinkError, match="changed"):
            await fleet.links["d"].activate(ORDER)
        assert image.writes == []
        await fleet.read()
        assert (await fleet.write(ORDER)).confirmed
        assert image[704].WSet.value == 120500


@in_loop
async def test_acknowledged_but_not_applied():
    image = Image().with_setpoints()
    image.ignoring = True
    async with served(image) as fleet:
        await fleet.read()
        assert (await fleet.write(ORDER)).unknown == ("d",)
        assert len(image.writes) == 1


@pytest.mark.parametrize("hangs_up", [True, False])
@in_loop
async def test_a_chain_that_changes_is_walked_again(hangs_up):
    image = Image().with_setpoints()
    async with served(image) as fleet:
        await fleet.read()
        fleet.rounding.as_stored(ORDER)
        await fleet.links["d"].prepare(ORDER)
        image.chain.reverse()
        if hangs_up:
            image.listener.close()
            image.base = 0
            await image.listener.open("127.0.0.1", image.port)
        with pytest.raises(LinkError):
            await fleet.links["d"].activate(ORDER)
        assert image.writes == []
        assert (await values_of(fleet))["pv1.p_kw"] == 9.8
        assert (await fleet.write(ORDER)).confirmed


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"base": 100}, 'no "SunS" marker'),
        ({"chain": [], "tail": [9, 0] * 200}, "does not end within 64 models"),
        ({"chain": [], "tail": [701, 60000]}, "runs past the last address"),
        ({"chain": [], "tail": [103, 1, 0, 0xFFFF, 0]}, "no model 701, only 103"),
        ({"tail": []}, ""),
    ],
)
@in_loop
async def test_odd_chains_and_recovery(change, fault):
    image = Image().with_setpoints()
    sound = {name: getattr(image, name) for name in change}
    vars(image).update(change)
    async with served(image) as fleet:
        faults = (await fleet.read()).faults
        assert fault in faults["d"] if fault else not faults
        vars(image).update(sound)
        assert (await fleet.read()).faults == {}


@in_loop
async def test_a_device_that_ignores_wrong_addresses_is_found_in_turn():
    image = Image(50000).with_setpoints()

    async def converse(reader, writer):
        with closing(writer), suppress(OSError, asyncio.IncompleteReadError):
            while True:
                number, _, _, unit, _, start, count = struct.unpack(">HHHBBHH", await reader.readexactly(12))
                if isinstance(words := image.read("holding", range(start, start + count)), list):
                    writer.write(struct.pack(f">HHHBBB{count}H", number, 0, 3 + 2 * count, unit, 3, 2 * count, *words))

    async with await asyncio.start_server(converse, "127.0.0.1", 0) as server:
        device = SunSpecDevice(name="d", element="pv1", port=server.sockets[0].getsockname()[1], timeout_s=0.3)
        fleet = Fleet([device], [Element("pv1", Role.FOLLOWING, 240.0)])
        faults = [(await fleet.read()).faults.get("d", "") for _ in range(3)]
        await fleet.close()
    assert ["no answer" in fault for fault in faults] == [True, True, False]
    assert faults[-1] == ""


@pytest.mark.parametrize(("result", "problem"), [(0, "did not adopt"), (1, "as adopted, but"), (2, "refused to adopt")])
@in_loop
async def test_a_curve_that_is_not_adopted_switches_nothing_on(result, problem):
    image = Image().with_curves()
    image.set(705, AdptCrvRslt=result)
    async with served(image, Role.CURVES) as fleet:
        await fleet.read()
        assert problem in (await fleet.write(CURVES)).problems["d"]
        assert (image[705].Ena.value, image[706].AdptCrvReq.value) == (0, 0)
        assert image.writes.count((705, 3, 1)) == 1


@in_loop
async def test_curves_are_adopted_around_the_reversion_curve_then_enabled():
    image = Image().with_curves()
    image.set(705, RvrtTms=60, RvrtCrv=2)
    reversion = image[705].Crv[1].get_mb()

    def adopt():
        for model in (image[705], image[706]):
            if model.AdptCrvReq.value:
                model.Crv[0].set_mb(model.Crv[model.AdptCrvReq.value - 1].get_mb())

    image.on_write = adopt
    async with served(image, Role.CURVES, nominal_v=230.0) as fleet:
        assert {(await values_of(fleet))[signal] for signal in CURVES} == {None}
        assert (await fleet.write(CURVES)).confirmed
        active = image[705].Crv[0]
        assert (active.DeptRef.value, active.VRef.value, active.Pri.value) == (3, 10000, 1)
        assert (image[705].Ena.value, image[706].Ena.value, image[705].Crv[1].get_mb()) == (1, 1, reversion)
        findings = "\n".join((await fleet.inspect())["d"].findings)
        assert "will revert by itself" in findings
        assert "nominal voltage is 240 V" in findings
        active.DeptRef.value = 1
        assert (await values_of(fleet))["pv1.vv_q1_pu"] is None
