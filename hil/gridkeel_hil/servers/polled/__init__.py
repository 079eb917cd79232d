"""Simulated controller boxes, which poll the service."""
