"""Scenarios for the test bench: what happens to a site, what is expected of it, and how a run is shown."""
