"""OPC UA. Nothing is imported here, so that a site file can be checked without loading asyncua."""
