"""What operators set and ask for: the mode, overrides, what-if studies and the single-line diagram."""
