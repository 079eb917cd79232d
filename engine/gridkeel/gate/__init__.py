"""The gate: from settings to a verdict, and from a verdict to a transition that may be written."""
