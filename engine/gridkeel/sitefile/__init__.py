"""Reading a site file: its problems, and the step to per unit."""
