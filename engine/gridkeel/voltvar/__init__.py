"""Adaptive droop: volt-var and volt-watt curves that keep a feeder in its limits by local control alone."""
