"""How long a solve may take and how old readings may get, from the validity time of the settings."""

from dataclasses import dataclass

from gridkeel.site import Site

SHORTEST_VALIDITY_S = 10.0
SOLVE_SHARE = 0.75  # of the time that a cycle has before the watchdogs run out; the rest is for the gate and the write


@dataclass(frozen=True)
class Deadlines:
    solve_s: float
    readings_s: float  # from the start of the read to the last write that rests on it
    warning: str | None = None


def validity_of(site: Site, period_s: float) -> float:
    """The seconds for which settings stay valid unless renewed. Zero means that no watchdog runs."""
    return max(SHORTEST_VALIDITY_S, 5 * period_s) if site.writes.validity_s is None else site.writes.validity_s


def deadlines_of(site: Site, period_s: float) -> Deadlines:
    """The deadlines, in seconds, for a cycle every `period_s`. It warns if the site's own leaves no room to renew."""
    solve_s, validity_s = site.service.solve_deadline_s, validity_of(site, period_s)
    longest_s = 2 * solve_s + SHORTEST_VALIDITY_S  # the gate may take as long as the solver
    if site.study:  # curves have no watchdog, and rest on the forecast more than on the readings
        return Deadlines(solve_s, longest_s)
    if not validity_s:
        return Deadlines(solve_s, solve_s + SHORTEST_VALIDITY_S)
    room_s = validity_s - period_s
    if "solve_deadline_s" not in site.service.model_fields_set:
        return Deadlines(min(solve_s, SOLVE_SHARE * room_s), min(validity_s, longest_s))
    if solve_s < room_s:
        return Deadlines(solve_s, min(validity_s, longest_s))
    warning = (
        f"service.solve_deadline_s, {solve_s:g} s, leaves no room to renew settings that are valid for {validity_s:g} s"
        f" with a period of {period_s:g} s, so a slow solve lets units revert to their fallback"
        f" (remove it, or raise writes.validity_s above {solve_s + period_s:g})"
    )
    # An answer that meets the site's own deadline must still be written.
    return Deadlines(solve_s, solve_s + SHORTEST_VALIDITY_S, warning)
