"""The dispatch service and the `gridkeel` command. Use it through the command line and the REST API."""

__all__: list[str] = []
