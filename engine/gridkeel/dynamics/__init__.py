"""Dynamic models. One set of equations serves simulation, linearisation and sensitivities."""

from typing import Literal

# reduced: droop controllers on an algebraic network. network: adds the currents of couplings, lines and loads.
# full: adds the LC filters and the voltage and current loops.
Detail = Literal["reduced", "network", "full"]
