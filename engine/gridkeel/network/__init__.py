"""The network as data: immutable, per unit, and indexed by node."""
