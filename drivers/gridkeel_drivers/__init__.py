"""Field drivers: point maps, register codecs and the links that carry them to devices."""

__all__: list[str] = []
