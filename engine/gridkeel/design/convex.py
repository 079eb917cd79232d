"""The released name of `gridkeel.voltvar.convex`."""

from gridkeel.voltvar.convex import method

__all__ = ["method"]
