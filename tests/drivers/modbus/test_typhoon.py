import ast
import re

from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_drivers.modbus.typhoon import export
from tests.drivers.bench import ELEMENTS, NEW, PV, bench, in_loop, plain_inverter


def assigned(text):
    return {line.targets[0].id: ast.literal_eval(line.value) for line in ast.parse(text).body}


def test_a_vendor_map():
    text = export([plain_inverter(host="192.0.2.7", unit_id=3)], [PV])
    config, signals = assigned(text).values()
    assert "NOT TRIED ON HARDWARE" in text
    assert config == {
        **{"ip_addr": "192.0.2.7", "netmask": "255.255.255.0", "port": 502, "slave_id": 3},
        **{"coil_input_addresses": "", "coil_output_addresses": "", "discrete_input_addresses": "3"},
        **{"holding_register_input_addresses": "", "holding_register_output_addresses": "[100,101]f, 102i"},
        "input_register_adresses": "[0,1]i, 2u, 9u",
    }
    assert signals["holding_register_output_addresses"] == [("pv.roof.p_set_kw", 0.001), ("pv.roof.q_set_kvar", 0.01)]


@in_loop
async def test_every_address_that_the_fleet_uses_is_listed_once():
    async with bench() as (fleet, _, relay, _):
        await fleet.read()
        await fleet.write(NEW)
        await fleet.heartbeat(["dg1", "pv.roof"])
    exported = list(assigned(export(default_devices(ELEMENTS), ELEMENTS)).values())
    for request in relay.requests:
        config, signals = exported[2 * request.unit - 2 : 2 * request.unit]
        key = "input_register_adresses" if request.function == 4 else "holding_register_output_addresses"
        listed = [int(address) for address in re.findall(r"\d+", config[key])]
        assert listed == sorted(set(listed))
        assert set(listed) >= set(range(request.address, request.address + request.count))
        assert len(signals[key]) == len(config[key].split(", "))


def test_odd_names_stay_data_and_what_cannot_be_expressed_is_said():
    devices = [plain_inverter(name=name, word_order="little") for name in ("1 a\nb", "1'a'b")]
    text = export([*devices, plain_inverter(protocol="modbus-rtu", serial_port="COM3")], [PV])
    assert len(assigned(text)) == 4
    assert ("cannot express" in text, "is left out" in text, export([], [])) == (True, True, "")
