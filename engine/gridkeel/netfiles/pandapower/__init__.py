"""pandapower networks, as JSON."""
