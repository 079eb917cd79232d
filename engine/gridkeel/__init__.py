"""Verified, stability-constrained dispatch for microgrids.

site = gridkeel.load_site("four-bus")
result = gridkeel.Dispatcher(site).solve(load_scale=1.02)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridkeel.dispatcher import Dispatcher, power_flow
    from gridkeel.errors import GridkeelError, SiteError
    from gridkeel.result import Result
    from gridkeel.site import Site
    from gridkeel.sitefile.loading import load_site

__all__ = ["Dispatcher", "GridkeelError", "Result", "Site", "SiteError", "load_site", "power_flow"]

_HOMES = {
    "Dispatcher": "dispatcher",
    "GridkeelError": "errors",
    "Result": "result",
    "Site": "site",
    "SiteError": "errors",
    "load_site": "sitefile.loading",
    "power_flow": "dispatcher",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `gridkeel --help` does not wait for SciPy and CasADi.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
