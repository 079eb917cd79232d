"""The convex formulations of Sekhavatmanesh et al. docs/mar-opf.md says where they depart from the paper."""

from collections.abc import Callable

from gridkeel.errors import GridkeelError, quoted
from gridkeel.voltvar.convex.iterated import Iterated
from gridkeel.voltvar.convex.mixed import MixedInteger
from gridkeel.voltvar.problem import Method

__all__ = ["method"]


def method(name: str, progress: Callable[[str], None]) -> Method:
    """The curve design method "mar-opf", "mar-opf-mip" or "r-opf". `progress` gets a line for each round.

    Raises `GridkeelError` for any other name, and for "mar-opf-mip" without the scip extra.
    """
    if name == "mar-opf-mip":
        return MixedInteger(progress)
    if name in ("mar-opf", "r-opf"):
        return Iterated(name, progress)
    raise GridkeelError(f"there is no convex method {quoted(name)} (choose from mar-opf, mar-opf-mip, r-opf)")
