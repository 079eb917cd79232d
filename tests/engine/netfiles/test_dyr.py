"""PSS/E dynamic data: what each record becomes, files as people save them, and what is refused."""

import re

import numpy as np
import pytest

from gridkeel import SiteError
from gridkeel.netfiles.dyr import MAX_BYTES, read_dyr
from tests.engine.netfiles.cases import tiny, written
from tests.machine_sites import hundred_eighteen_bus
from tests.sites import site_of

GENROU = "1 'GENROU' 1 6.5 0.03 0.5 0.05 7.0 1.0 0.9 0.85 0.13 0.2 0.1 0.05 0 0 /\n"
IEEET1 = "1 'IEEET1' 1 0.03 30 0.1 9 -8 0.9 0.4 0.05 0.6 0 1.5 0.05 3 0.3 /\n"
TGOV1 = "1 'TGOV1' 1 0.04 0.4 1.1 0.1 1.5 6 0.5 /\n"
GENSAL = "2 'GENSAL' 1 5.5 0.04 0.06 3.5 0 1.2 0.8 0.19 0.15 0.1 0 0 /\n"
WHOLE = GENROU + IEEET1 + TGOV1 + GENSAL


def saved(folder, text):
    (path := folder / "case.dyr").write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def tables(folder, text, ignored=()):
    return {key: entry.tables for key, entry in read_dyr(saved(folder, text), ignored).items()}


def units(folder, text, case=None, ignored=(), **sections):
    grid = {"file": str(written(folder, case or tiny())), "dyr": str(saved(folder, text)), "dyr_ignore": list(ignored)}
    return site_of({"format": 1, "name": "tiny", "grid": grid, **sections}).network.units


def test_what_each_record_becomes(tmp_path):
    found = tables(tmp_path, WHOLE + "3 'GENCLS' G2 4 2 /")
    first, saturation = found["1", "1"], ("saturation", "saturation_a", "saturation_b")
    form, a, b = map(first["exciter"].pop, saturation)
    assert form == "quadratic"
    assert [b * (e - a) ** 2 / e for e in (1.5, 3)] == pytest.approx([0.05, 0.3])
    assert first == {
        "rotor": {"td1_s": 6.5, "tq1_s": 0.5, "inertia_s": 7, "damping_pu": 1 + 0.5}
        | {"xd_pu": 0.9, "xq_pu": 0.85, "xd1_pu": 0.13, "xq1_pu": 0.2},
        "exciter": {"tr_s": 0.03, "ka": 30, "ta_s": 0.1, "vr_max_pu": 9, "vr_min_pu": -8}
        | {"ke": 0.9, "te_s": 0.4, "kf": 0.05, "tf_s": 0.6},
        "governor": {"droop_pct": 4, "valve_s": 0.4, "valve_max_pu": 1.1, "valve_min_pu": 0.1}
        | {"lead_s": 1.5, "lag_s": 6},
    }
    salient = {"td1_s": 5.5, "inertia_s": 3.5, "damping_pu": 0, "xd_pu": 1.2, "xq_pu": 0.8, "xd1_pu": 0.19}
    assert found["2", "1"] == {"rotor": salient}
    assert found["3", "G2"] == {"rotor": {"inertia_s": 4, "damping_pu": 2}}


def test_a_turbines_damping_is_kept_without_a_record_for_the_rotor(tmp_path):
    assert tables(tmp_path, TGOV1)["1", "1"]["rotor"] == {"damping_pu": 0.5}


SPELLINGS = {
    "windows": WHOLE.replace("\n", "\r\n").encode("utf-8-sig") + b"\x1a",
    "utf-16": WHOLE.encode("utf-16"),
    "a comment in a code page": WHOLE.replace("/", "/ Süd's 'GENCLS'").encode("cp1252"),
    "commas": WHOLE.replace(" ", ","),
    "a value on each line": WHOLE.replace(" ", "\t\n"),
    "lower case in double quotes": WHOLE.lower().replace("'", '"'),
    "no quotes": WHOLE.replace("'", ""),
    "padded ids and buses": re.sub(r"(?m)^(\d '\w+') 1", r"00\1 '1 '", WHOLE),
    "fortran numbers": WHOLE.replace("6.5", "+.65D+01").replace("7.0", "7."),
    "comment lines": "@! bus model\n// by hand\n\n" + WHOLE,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_files_as_people_save_them(tmp_path, spelling):
    assert tables(tmp_path, SPELLINGS[spelling]) == tables(tmp_path, WHOLE)


REFUSED = {
    "it has no records": "",
    "line 2: the record has no / at its end": GENROU + IEEET1[:30],
    'line 2: model "ESST1A" (2 in the file) is not one of': GENROU + 2 * "1 'ESST1A' 1 0 /\n",
    "line 1: a record starts with a bus": "Summer peak case\n" + GENROU,
    "line 2: the record runs into a IEEET1 record": GENROU + "1 'STAB1' 1 3 0.5\n" + IEEET1,
    "it has 15 values, and needs 14": GENROU.replace("6.5", "6,5"),
    'H must be a number of ordinary size, not "nan"': GENROU.replace("7.0", "nan"),
    'D must be a number of ordinary size, not "1e999"': GENROU.replace("1.0", "1e999"),
    "H must be a number": GENROU.replace("7.0", "7" * 200_000 + "x"),
    'line 2: GENROU at bus "1": the machine has a record for its rotor already': 2 * GENROU,
    'list "saturation" in grid.dyr_ignore': GENROU.replace("0 0 /", "0.1 0.4 /"),
    "KE is zero": IEEET1.replace("0.9", "0"),
    "the saturation must rise": IEEET1.replace("3 0.3", "3 0.01"),
    "infinite bus": "1 'GENCLS' 1 0 0 /",
    "larger than the limit of 2 MiB": " " * (MAX_BYTES + 1),
    'line 5: machine "3:1" is no generator in service': WHOLE + "3 'GENCLS' 1 4 0 /",
    'line 1: machine "1:1": exciter.ta_s': WHOLE.replace("30 0.1", "30 0"),
    'generator "gen2": rotor.xd1_pu is missing': GENROU + "2 'GENCLS' 1 4 0 /",
    'generator "gen2" has no dynamic data': GENROU,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(tmp_path, message):
    with pytest.raises(SiteError, match=re.escape(message)):
        units(tmp_path, REFUSED[message], ignored=["stab1"])


def test_models_machines_and_saturation_can_be_ignored(tmp_path):
    more = WHOLE.replace("0 0 /", "0.1 0.4 /") + "1 'STAB1' 1 3 /\n9 'GENCLS' a 4 0 /\n"
    assert tables(tmp_path, more, ["Stab1", "9:A", "saturation"]) == tables(tmp_path, WHOLE)


def test_values_are_on_the_generators_own_base_and_the_site_file_amends_them(tmp_path):
    amendment = [{"name": "gen1", "exciter": {"ka": 50}}]
    unit = units(tmp_path, WHOLE, tiny(gen1={"mbase": 150}), generator=amendment)[0]
    assert (unit.machine.inertia_s, unit.machine.xd, unit.m) == pytest.approx((7 * 1.5, 0.9 / 1.5, 0.04 / 1.5))
    assert (unit.p_min, unit.p_max) == pytest.approx((0.1 * 1.5, 1.1 * 1.5))
    assert (unit.machine.exciter.ka, unit.machine.exciter.te_s) == (50, 0.4)


def test_ids_count_the_generators_of_a_bus_in_the_order_of_the_case(tmp_path):
    shared_bus = {"gen3": {}, "gencost": [[2, 0, 0, 2, 10, 0]] * 3}
    second = GENSAL.replace("' 1", "' 2").replace("3.5", "9")
    found = units(tmp_path, GENROU.replace("' 1", "' G") + second + GENSAL, tiny(**shared_bus))
    assert [unit.machine.inertia_s for unit in found] == [7, 3.5, 9]
    with pytest.raises(SiteError, match='"2:1" is no generator in service'):
        units(tmp_path, GENROU + GENSAL, tiny(**shared_bus, gen2={"status": 0}))


def test_a_public_file(shared):
    document = hundred_eighteen_bus(shared)
    machines = [unit.machine for unit in site_of(document).network.units]
    assert len(machines) == 54
    assert all(machine.exciter.ka == 20 and machine.governor.lag_s == 6 for machine in machines)
    del document["grid"]["dyr_ignore"]
    with pytest.raises(SiteError, match=r'"STAB1" \(54 in the file\)'):
        site_of(document)


def test_a_mangled_file_is_read_or_refused(tmp_path):
    random, words = np.random.default_rng(0), re.findall(r"\S+|\n", WHOLE)
    odd = ["", "/", "'", ",", "\n", "0", "-1", "1e-320", "9e11", "1e999", "inf", "٣", "\x1b[2J", "'TGOV1'", "2", "1.5"]
    refusals, count = [], 300
    for _ in range(count):
        mangled = list(words)
        for place in random.integers(len(words), size=random.integers(1, 4)):
            mangled[place] = str(random.choice(odd))
        try:
            units(tmp_path, " ".join(mangled))
        except SiteError as error:
            refusals += [error.problems]
    assert 0 < len(refusals) < count
    assert all(problem.isprintable() for problems in refusals for problem in problems)
