"""Units and meters served as SunSpec devices."""
