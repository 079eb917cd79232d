"""Campaigns: one scenario, run over many values of its parameters."""
