"""Node maps served over OPC UA."""
