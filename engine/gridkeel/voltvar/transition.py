"""From verified curves to a safe order in which to put them in force."""

from types import MappingProxyType

import numpy as np

from gridkeel.errors import NoEquilibriumError
from gridkeel.gate.device_state import DeviceState
from gridkeel.gate.emergency_limits import EmergencyLimits, LimitMargin, with_emergency_limits
from gridkeel.gate.transition import Transition, WriteSettings, refuse_transition, sealed_transition
from gridkeel.gate.verify import SEAL, Verified
from gridkeel.gate.write_order import WriteOrder
from gridkeel.network.model import Network
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Result
from gridkeel.voltvar.curves import from_settings
from gridkeel.voltvar.flow import flow
from gridkeel.voltvar.window import Case


def plan_transition(
    network: Network, target: Verified, now: Case, devices: DeviceState, emergency: EmergencyLimits, most_groups: int
) -> Transition | Result:
    """The transition to verified curves, or a rejected result if there is no safe one.

    The states on the way are checked at the loads and sun of `now`, on the emergency limits.
    """
    if type(target) is not Verified:
        raise TypeError("a transition starts from the gate's Verified")
    new, lenient = target.settings, limits(with_emergency_limits(network, emergency))
    present = {name: devices.present[name] for name in new}
    feeder = np.array([row.check in ("voltage", "line-flow") for row in lenient.rows])

    def margin_of(settings: Settings) -> LimitMargin:
        try:
            values = lenient.values(flow(network).settle(network, now, from_settings(network, settings)))
        except NoEquilibriumError:
            return LimitMargin(-np.inf, "there would be no steady state")
        if broken := lenient.violations(values):
            return LimitMargin(float(lenient.room(values).min()), f"{broken[0].describe()}, with leeway")
        return LimitMargin(max(0.0, float(lenient.room(values)[feeder].min(initial=np.inf))))

    write_order, steps = WriteOrder(devices.writable, most_groups, margin_of, present), []
    # Always the best order, not just a safe one: curves on the voltage limit should stay under it throughout.
    if order := write_order.best_order(present, new):
        # Over SunSpec a unit adopts its volt-var curve before its volt-watt curve.
        half = {name: value if ".vv_" in name[name.rindex(".") :] else present[name] for name, value in new.items()}
        state: Settings = present
        for group in order:
            for reached in (write_order.switched(state, group, half), state := write_order.switched(state, group, new)):
                if (reason := write_order.objection(reached)) and margin_of(present).margin >= 0:
                    return refuse_transition(target.result, f"there is no safe way there: on the way, {reason}")
        settings = {name: new[name] for group in order for device in group for name in devices.writable[device]}
        steps.append(WriteSettings(MappingProxyType(settings), tuple(order)))
    return sealed_transition(SEAL, target.result, target.margins, steps)
