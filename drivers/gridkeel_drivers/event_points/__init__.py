"""Event points: the registers and nodes through which a scenario disturbs an external rig. None is a setting."""

from gridkeel_drivers.event_points.base import Server, Writer
from gridkeel_drivers.modbus.config import ModbusDevice


def writer_for(server: Server) -> Writer:
    """A new writer for this server's event points. Only the protocol library that it needs is loaded."""
    if isinstance(server, ModbusDevice):
        from gridkeel_drivers.event_points.modbus import ModbusWriter

        return ModbusWriter(server)
    from gridkeel_drivers.event_points.opcua import OpcUaWriter

    return OpcUaWriter(server)
