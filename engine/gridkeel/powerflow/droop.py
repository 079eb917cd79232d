"""A grid-forming unit's share in a change of frequency."""

from gridkeel.network.model import Unit


def frequency_response(unit: Unit, m: float) -> float:
    """The power that it adds for each per unit that the frequency falls, at the droop gain `m`."""
    return float(unit.forming.frequency_response(m))
