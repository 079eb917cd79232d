"""A leader and its standby."""
