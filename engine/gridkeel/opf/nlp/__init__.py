"""The default method, on the exact AC model."""
