"""Paired runs: generated microgrids under gridkeel and on droop alone. docs/paired-runs.md gives the method."""
