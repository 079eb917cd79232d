"""Regions of attraction for low-order systems with polynomial, sine and cosine terms. See docs/sos.md."""

from gridkeel.sos.ball import certify_ball
from gridkeel.sos.certificate import Certificate, NoCertificateError
from gridkeel.sos.convex import certify

__all__ = ["Certificate", "NoCertificateError", "certify", "certify_ball"]
