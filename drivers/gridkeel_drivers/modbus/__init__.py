"""Modbus. Nothing is imported here, so that the codec can be used without loading pymodbus."""
