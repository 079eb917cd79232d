"""Point maps served over Modbus TCP and RTU."""
