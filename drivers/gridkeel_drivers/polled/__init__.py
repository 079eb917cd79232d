"""Controller boxes that poll the service: over REST, Modbus TCP or UDP."""
