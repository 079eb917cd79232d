"""Solvers in processes of their own, and the work that they do beside the cycle."""
