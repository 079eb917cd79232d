"""The devices as the cycle sees them: scans, data quality, what each device holds, and writes."""
