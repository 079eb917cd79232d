"""The simulated plant and its protocol servers. Use it through `gridkeel plant`."""

__all__: list[str] = []
