"""pymodbus's own logging."""

import logging


def silence_pymodbus() -> None:
    """Stop the frame dump that pymodbus logs for every fault, unless someone has chosen a level for it."""
    logger = logging.getLogger("pymodbus")
    if logger.level == logging.NOTSET:
        logger.setLevel(logging.CRITICAL)
