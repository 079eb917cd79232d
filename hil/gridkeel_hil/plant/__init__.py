"""The physics of the simulated plants, with their meters, controllers and protection."""
