"""Transient stability: whether the sources stay in step through a fault, by a certificate and by simulation."""
