"""The control cycle. Start with `run`, which shows its stages in order."""
