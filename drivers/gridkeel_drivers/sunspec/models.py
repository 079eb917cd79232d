"""Where each point lies in the SunSpec models that gridkeel uses."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from gridkeel_drivers.modbus.batching import MAX_READ

BASES = (40000, 0, 50000)
MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF

COMMON, AC, CAPACITY, CONTROLS, VOLT_VAR, VOLT_WATT, DROOP, STORAGE = 1, 701, 702, 704, 705, 706, 711, 713


class Point(NamedTuple):
    """`offset` counts from the model's ID register. `sf` names the point that holds its power of ten."""

    offset: int
    size: int
    type: str
    sf: str | None

    @property
    def stop(self) -> int:
        """The offset of the first register after it."""
        return self.offset + self.size


# Points in their order, each as name:type or name:type:scale factor. Enumerations and bit fields count as unsigned.
_SIZES = {"u16": 1, "i16": 1, "sf": 1, "pad": 1, "u32": 2, "i32": 2, "u64": 4, "text8": 8, "text16": 16, "text32": 32}


def _each(kind: str, names: str) -> str:
    return "".join(f" {name}:{kind} " for name in names.split())


def _phase(phase: str, following: str) -> str:
    return f"""
        W{phase}:i16:W_SF VA{phase}:i16:VA_SF Var{phase}:i16:Var_SF PF{phase}:i16:PF_SF A{phase}:i16:A_SF
        V{phase}{following}:u16:V_SF V{phase}:u16:V_SF {_energies(phase)}"""


def _energies(phase: str) -> str:
    return "".join(_each(f"u64:Tot{what}_SF", f"Tot{what}Inj{phase} Tot{what}Abs{phase}") for what in ("Wh", "Varh"))


def _timer(name: str) -> str:
    return f" {name}EnaRvrt:u16 {name}RvrtTms:u32 {name}RvrtRem:u32 "


def _setpoint(name: str) -> str:
    return _each(f"i32:{name}_SF", f"{name} {name}Rvrt") + _each(f"i16:{name}Pct_SF", f"{name}Pct {name}PctRvrt")


_CURVE_HEAD = """Ena:u16 AdptCrvReq:u16 AdptCrvRslt:u16 NPt:u16 NCrv:u16 RvrtTms:u32 RvrtRem:u32 RvrtCrv:u16
    V_SF:sf DeptRef_SF:sf RspTms_SF:sf"""

_FIXED = {
    COMMON: "Mn:text16 Md:text16 Opt:text8 Vr:text8 SN:text16 DA:u16 Pad:pad",
    AC: f"""ACType:u16 St:u16 InvSt:u16 ConnSt:u16 Alrm:u32 DERMode:u32
        W:i16:W_SF VA:i16:VA_SF Var:i16:Var_SF PF:i16:PF_SF A:i16:A_SF LLV:u16:V_SF LNV:u16:V_SF Hz:u32:Hz_SF
        {_energies("")} {_each("i16:Tmp_SF", "TmpAmb TmpCab TmpSnk TmpTrns TmpSw TmpOt")}
        {_phase("L1", "L2")} {_phase("L2", "L3")} {_phase("L3", "L1")} ThrotPct:u16 ThrotSrc:u32
        {_each("sf", "A_SF V_SF Hz_SF W_SF PF_SF VA_SF Var_SF TotWh_SF TotVarh_SF Tmp_SF")} MnAlrmInfo:text32""",
    CAPACITY: f"""WMaxRtg:u16:W_SF WOvrExtRtg:u16:W_SF WOvrExtRtgPF:u16:PF_SF WUndExtRtg:u16:W_SF WUndExtRtgPF:u16:PF_SF
        VAMaxRtg:u16:VA_SF VarMaxInjRtg:u16:Var_SF VarMaxAbsRtg:u16:Var_SF
        WChaRteMaxRtg:u16:W_SF WDisChaRteMaxRtg:u16:W_SF VAChaRteMaxRtg:u16:VA_SF VADisChaRteMaxRtg:u16:VA_SF
        VNomRtg:u16:V_SF VMaxRtg:u16:V_SF VMinRtg:u16:V_SF AMaxRtg:u16:A_SF
        PFOvrExtRtg:u16:PF_SF PFUndExtRtg:u16:PF_SF ReactSusceptRtg:u16:S_SF
        NorOpCatRtg:u16 AbnOpCatRtg:u16 CtrlModes:u32 IntIslandCatRtg:u16
        WMax:u16:W_SF WMaxOvrExt:u16:W_SF WOvrExtPF:u16:PF_SF WMaxUndExt:u16:W_SF WUndExtPF:u16:PF_SF
        VAMax:u16:VA_SF VarMaxInj:u16:Var_SF VarMaxAbs:u16:Var_SF
        WChaRteMax:u16:W_SF WDisChaRteMax:u16:W_SF VAChaRteMax:u16:VA_SF VADisChaRteMax:u16:VA_SF
        VNom:u16:V_SF VMax:u16:V_SF VMin:u16:V_SF AMax:u16:A_SF PFOvrExt:u16:PF_SF PFUndExt:u16:PF_SF IntIslandCat:u16
        {_each("sf", "W_SF PF_SF VA_SF Var_SF V_SF A_SF S_SF")}""",
    CONTROLS: f"""PFWInjEna:u16 {_timer("PFWInj")} PFWAbsEna:u16 {_timer("PFWAbs")}
        WMaxLimPctEna:u16 {_each("u16:WMaxLimPct_SF", "WMaxLimPct WMaxLimPctRvrt")} {_timer("WMaxLimPct")}
        WSetEna:u16 WSetMod:u16 {_setpoint("WSet")} {_timer("WSet")}
        VarSetEna:u16 VarSetMod:u16 VarSetPri:u16 {_setpoint("VarSet")} {_timer("VarSet")}
        WRmp:u16 WRmpRef:u16 VarRmp:u16 AntiIslEna:u16
        {_each("sf", "PF_SF WMaxLimPct_SF WSet_SF WSetPct_SF VarSet_SF VarSetPct_SF")}
        PFWInj.PF:u16:PF_SF PFWInj.Ext:u16 PFWInjRvrt.PF:u16:PF_SF PFWInjRvrt.Ext:u16
        PFWAbs.PF:u16:PF_SF PFWAbs.Ext:u16 PFWAbsRvrt.PF:u16:PF_SF PFWAbsRvrt.Ext:u16""",
    VOLT_VAR: _CURVE_HEAD,
    VOLT_WATT: _CURVE_HEAD,
    DROOP: """Ena:u16 AdptCtlReq:u16 AdptCtlRslt:u16 NCtl:u16 RvrtTms:u32 RvrtRem:u32 RvrtCtl:u16
        Db_SF:sf K_SF:sf RspTms_SF:sf""",
    STORAGE: "WHRtg:u16:WH_SF WHAvail:u16:WH_SF SoC:u16:Pct_SF SoH:u16:Pct_SF Sta:u16 WH_SF:sf Pct_SF:sf",
}

# The repeating group's name, its points, and the points of each corner within it.
_REPEATING = {
    VOLT_VAR: (
        "Crv",
        """ActPt:u16 DeptRef:u16 Pri:u16 VRef:u16:V_SF VRefAuto:u16:V_SF VRefAutoEna:u16 VRefAutoTms:u16
        RspTms:u32:RspTms_SF ReadOnly:u16""",
        "V:u16:V_SF Var:i16:DeptRef_SF",
    ),
    VOLT_WATT: ("Crv", "ActPt:u16 DeptRef:u16 RspTms:u32:RspTms_SF ReadOnly:u16", "V:u16:V_SF W:i16:DeptRef_SF"),
    DROOP: (
        "Ctl",
        "DbOf:u32:Db_SF DbUf:u32:Db_SF KOf:u16:K_SF KUf:u16:K_SF RspTms:u32:RspTms_SF PMin:i16 ReadOnly:u16",
        "",
    ),
}

MODELS = tuple(_FIXED)


@lru_cache(maxsize=64)
def layout(model: int, curves: int = 0, corners: int = 0) -> Mapping[str, Point]:
    """A model's points by name, such as "W" or "Crv2.Pt1.V". Curves and their corners count from 1.

    Curves that end beyond the reach of one read are left out: they could not be read with their scale factors.
    """
    points = _placed(f"ID:u16 L:u16 {_FIXED[model]}".split(), 0)
    group, head, corner = _REPEATING.get(model, ("", "", ""))
    entries = head.split() + [f"Pt{n + 1}.{entry}" for n in range(min(corners, MAX_READ)) for entry in corner.split()]
    for number in range(1, curves + 1 if group else 0):
        curve = _placed([f"{group}{number}.{entry}" for entry in entries], size_of(points))
        if size_of(curve) > MAX_READ:
            break
        points |= curve
    return points


def size_of(points: Mapping[str, Point]) -> int:
    """The number of registers from the model's ID to the end of the last of `points`."""
    return max(point.stop for point in points.values())


def _placed(entries: list[str], offset: int) -> dict[str, Point]:
    points = {}
    for entry in entries:
        name, kind, *sf = entry.split(":")
        points[name] = Point(offset, _SIZES[kind], kind, sf[0] if sf else None)
        offset += _SIZES[kind]
    return points
