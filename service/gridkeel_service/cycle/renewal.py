"""In advise and hold the settings stay until someone decides otherwise, for as long as the plant bears them."""

from gridkeel.gate.planner import renew_watchdogs
from gridkeel.gate.refusal import Refusal
from gridkeel.gate.transition import Transition, WriteRules
from gridkeel_service.cycle.stage_types import StateEstimate
from gridkeel_service.records import Alarm

NOT_RENEWED = "the settings in force are no longer renewed, so units will revert to their fallback"


def plan_renewal(state: StateEstimate, rules: WriteRules) -> tuple[Transition | None, list[Alarm]]:
    """A transition that only renews watchdogs, if any island can bear its settings, and an alarm for each that cannot.

    An override that has not reached its unit is no reason to let every unit fall back.
    """
    devices, limits, alarms = state.scan.devices, [island.charge_limits for island in state.islands], []
    borne = wanted = renew_watchdogs(state.networks, devices, rules, limits)
    unmet = wanted if isinstance(wanted, Refusal) else next(iter(wanted.refused), None)
    if unmet and any(island.network is not island.estimated for island in state.islands):
        borne = renew_watchdogs([island.estimated for island in state.islands], devices, rules, limits)
        if isinstance(borne, Transition) and (isinstance(wanted, Refusal) or len(borne.refused) < len(wanted.refused)):
            message = f"the settings in force do not meet an override, until a dispatch is applied: {unmet.reason}"
            alarms.append(Alarm(kind="settings", subject="overrides", message=message))
    if isinstance(borne, Refusal):
        return None, [not_renewed_alarm(borne.reason)]
    for own in borne.refused:
        message = state.about(own.island, f"{NOT_RENEWED}: {own.reason}")
        alarms.append(Alarm(kind="settings", subject=own.island.nodes.names[0] if own.island else "", message=message))
    return borne, alarms


def not_renewed_alarm(reason: str) -> Alarm:
    """The alarm for when no watchdog at all is renewed."""
    return Alarm(kind="settings", subject="in force", message=f"{NOT_RENEWED}: {reason}")
