"""Event points: the registers and nodes through which a scenario disturbs an external rig. None is a setting."""
