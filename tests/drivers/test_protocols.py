"""The registries name their parts as text, which neither mypy nor the import contracts can follow."""

import subprocess
import sys
from pkgutil import resolve_name

import pytest

from gridkeel_drivers.base import Device
from gridkeel_drivers.link import Link
from gridkeel_drivers.protocols import PROTOCOLS
from gridkeel_hil.servers.protocols import _SERVERS

PARTS = sorted({f"gridkeel_drivers.{part}" for driver in PROTOCOLS.values() for part in driver if part})


def loaded_with(parts):
    code = f"import pkgutil, sys; [pkgutil.resolve_name(part) for part in {parts!r}]; print(*sys.modules)"
    return set(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split())


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_each_protocol_has_a_whole_device_link_and_server(protocol):
    for part, interface in ((PROTOCOLS[protocol].config, Device), (PROTOCOLS[protocol].link, Link)):
        found = resolve_name(f"gridkeel_drivers.{part}")
        assert issubclass(found, interface)
        assert not found.__abstractmethods__
    assert resolve_name(f"gridkeel_hil.servers.{_SERVERS[protocol]}")


def test_no_part_imports_the_registry_that_names_it():
    servers = [f"gridkeel_hil.servers.{server}" for server in _SERVERS.values()]
    assert not loaded_with(PARTS + servers) & {"gridkeel_drivers.protocols", "gridkeel_hil.servers.protocols"}


def test_checking_a_site_loads_no_protocol_library():
    links = {f"gridkeel_drivers.{driver.link}" for driver in PROTOCOLS.values()}
    checking = ["gridkeel_drivers.wiring", "gridkeel_drivers.event_points.overlap", *(set(PARTS) - links)]
    assert not loaded_with(checking) & {"pymodbus", "asyncua", "serial"}
