"""The fixtures. pytest loads this for every run in the environment, so it imports the rest only on use."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from gridkeel_service.testing import Lab


@pytest.fixture
def gridkeel_lab() -> Iterator["Lab"]:
    """Starts simulated microgrids on free ports: `.bench(site)` with the service, `.plant(site)` without."""
    from gridkeel_service.testing import Lab

    with Lab() as lab:
        yield lab
