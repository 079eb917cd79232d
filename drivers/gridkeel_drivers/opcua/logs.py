"""asyncua's own logging."""

import logging


def silence_asyncua() -> None:
    """Stop the tracebacks that asyncua logs for every fault, unless someone has chosen a level for it."""
    logger = logging.getLogger("asyncua")
    if logger.level == logging.NOTSET:
        logger.setLevel(logging.CRITICAL + 1)
    logging.getLogger("asyncua.client.ua_client.UASocketProtocol").addFilter(_is_not_a_login)


def _is_not_a_login(record: logging.LogRecord) -> bool:
    # At DEBUG it logs every request in full, and this one holds the password.
    return not any(type(argument).__name__ == "ActivateSessionRequest" for argument in record.args or ())
