"""What the drivers raise."""


class DriverError(Exception):
    """The root of every error in this package."""


class EncodingError(DriverError):
    """A value does not fit the point that has to hold it."""


class LinkError(DriverError):
    """A device did not do what was asked. `Fleet` reports these and never raises them."""
