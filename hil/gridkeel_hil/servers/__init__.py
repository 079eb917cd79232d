"""The simulated plant's side of each protocol."""
