"""What raises an alarm, and the log that keeps alarms until they are acknowledged."""
