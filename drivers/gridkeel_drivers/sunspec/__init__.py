"""SunSpec over Modbus TCP. Nothing is imported here, so that a site file can be checked without loading pymodbus."""
