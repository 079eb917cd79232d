"""Convex relaxations of the dispatch problem. cvxpy is slow to import, so only the modules below do so."""

from typing import Literal, TypeAlias

from gridkeel.errors import GridkeelError

Kind: TypeAlias = Literal["sdp", "parabolic"]


class RelaxationError(GridkeelError):
    """A relaxation cannot take this network, or gives no valid bound on it."""
