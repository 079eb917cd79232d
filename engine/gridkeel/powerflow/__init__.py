"""The network in steady state: its equations, setpoints and limits, and their solution."""
