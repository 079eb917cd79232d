"""The test bench: the real service against a plant, through a scenario or under a test's own control."""
