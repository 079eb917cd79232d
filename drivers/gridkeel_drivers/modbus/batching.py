"""Grouping of points into as few requests as the protocol and the device allow."""

from collections.abc import Iterable

from gridkeel_drivers.modbus.pointmap import BIT_TABLES, Span, Table

MAX_READ = 125
MAX_READ_BITS = 2000
MAX_WRITE = 123


def plan_reads(wanted: Iterable[Span], readable: Iterable[Span] = ()) -> list[Span]:
    """Requests that cover `wanted` and never cut a value in two.

    Many devices refuse a whole request for one unmapped address, so a gap is crossed only inside `readable`.
    """
    safe = {(span.table, address) for span in readable for address in span.addresses}
    return _merge(wanted, safe, MAX_READ)


def plan_writes(wanted: Iterable[Span]) -> list[Span]:
    """Requests that cover exactly `wanted`: a gap may hold someone else's setting."""
    return _merge(wanted, set(), MAX_WRITE)


def _merge(spans: Iterable[Span], safe: set[tuple[Table, int]], max_registers: int) -> list[Span]:
    requests: list[Span] = []
    for span in sorted(spans):
        if requests and (last := requests[-1]).table == span.table:
            fits = span.stop - last.start <= (MAX_READ_BITS if span.table in BIT_TABLES else max_registers)
            if fits and all((span.table, address) in safe for address in range(last.stop, span.start)):
                requests[-1] = last._replace(stop=max(last.stop, span.stop))
                continue
        requests.append(span)
    return requests
