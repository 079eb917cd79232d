"""The relaxation of a radial, unbalanced feeder."""
