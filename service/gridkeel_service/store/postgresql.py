"""Connections to PostgreSQL on which nothing waits for long. It is imported only on use."""

import time
from typing import Any

import psycopg
import sqlalchemy as sa

SILENCE_S = 6.0
# A peer that is frozen or cut off must not keep a lock, and an unreachable server must not keep us waiting.
_LIMITS = "-c statement_timeout=5s -c lock_timeout=4s -c idle_in_transaction_session_timeout=3s"
_DEFAULTS = {"connect_timeout": 2, "tcp_user_timeout": 3000, "keepalives_idle": 1, "keepalives_interval": 1}


class TimeoutConnection(psycopg.Connection[Any]):
    """A connection that gives up on a server that has been silent for `silence_s` seconds.

    TCP's own timers never fire while a proxy, or the kernel under a frozen server, goes on acknowledging.
    """

    silence_s = SILENCE_S

    def wait(self, gen: Any, *more: Any, **keys: Any) -> Any:
        """Drive one exchange as psycopg does, but raise `OperationalError` after that silence."""
        return super().wait(self._watched(gen), *more, **keys)

    def _watched(self, exchange: Any) -> Any:
        heard = time.monotonic()
        try:
            wanted = next(exchange)
            while True:
                if ready := (yield wanted):
                    heard = time.monotonic()
                elif time.monotonic() - heard > self.silence_s:
                    self.pgconn.finish()
                    raise psycopg.OperationalError(f"the server has not answered in {self.silence_s:g} s")
                wanted = exchange.send(ready)
        except StopIteration as end:
            return end.value


def postgresql_engine(url: sa.URL, schema: str, **keys: Any) -> sa.Engine:
    """An engine that works in `schema`, with short timeouts. `keys` go to `sqlalchemy.create_engine`."""
    arguments: dict[str, Any] = {key: value for key, value in _DEFAULTS.items() if key not in url.query}
    options = " ".join([_LIMITS, *url.normalized_query.get("options", ()), f'-c search_path="{schema}"'])
    arguments |= {"options": options, "client_encoding": "utf8"}
    engine = sa.create_engine(url, connect_args=arguments, pool_pre_ping=True, **keys)
    sa.event.listen(engine, "do_connect", lambda _, __, given, named: TimeoutConnection.connect(*given, **named))
    return engine
