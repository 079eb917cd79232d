"""How a site file chooses a model, and how a developer adds one."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gridkeel
from tests.machine_sites import CASES
from tests.sites import example, site_of, written
from tests.test_docs import ROOT, blocks

PAGE = ROOT / "docs/unit-models.md"
VSM = {"model": "vsm", "s_max_kva": 100, "virtual_rotor": {"inertia_s": 2}}
FORMING = {"control": "grid-forming", "coupling": {"r_pu": 0.01, "x_pu": 0.1}, "droop": {"p_pu": 0.01, "q_pu": 0.05}}


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"model": "vms"}, 'unknown model "vms" (did you mean "vsm"?)'),
        ({"model": "matching"}, 'unknown model "matching" (choose from droop, vsm, dvoc)'),
        ({"model": "pll"}, 'a grid-following inverter needs control = "grid-following": write that, or remove `model`'),
        ({"model": "vsm"}, "a virtual synchronous machine needs virtual_rotor"),
        (VSM | {"model": "droop"}, 'a grid-forming inverter has no virtual_rotor: remove it, or write model = "vsm"'),
        (VSM | {"model": "dvoc"}, 'a virtual oscillator has no virtual_rotor: remove it, or write model = "vsm"'),
        (VSM | {"pll_hz": 5}, "a virtual synchronous machine has no pll_hz: remove it"),
        (
            VSM | {"virtual_rotor": {"inertia_s": 2, "damping": 1}},
            'virtual_rotor: unknown key "damping" (did you mean "damping_pu"?)',
        ),
        (
            VSM | {"s_max_kva": None},
            "give s_max_kva or virtual_rotor.base_kva: it is the rating that inertia_s and damping_pu are on",
        ),
        (
            {"model": "dvoc", "droop": {"hz_per_kw": 0.01, "v_per_kvar": 0}},
            "droop.v_per_kvar must be above 0 on a virtual oscillator, whose voltage gain is one over it",
        ),
        (
            {"model": "dvoc", "droop_range": {"v_per_kvar": [0, 1]}},
            "droop_range.v_per_kvar must start above 0 on a virtual oscillator, whose voltage gain is one over it",
        ),
    ],
)
def test_a_wrong_key_is_refused_by_name(keys, problem):
    document = example("four-bus")
    document["inverter"][0] |= keys
    with pytest.raises(gridkeel.SiteError) as caught:
        site_of(document)
    assert caught.value.problems == (f'inverter "dg1": {problem}',)


def test_a_network_files_generator_can_be_the_exception_to_the_shared_model():
    document = {"format": 1, "name": "nine", "grid": {"file": str(CASES / "case9.m"), "frequency_hz": 60}}
    document["generators"] = FORMING | {"model": "vsm", "virtual_rotor": {"inertia_s": 2}}
    document["generator"] = [{"name": "gen2", "model": "dvoc"}, {"name": "gen3", "control": "grid-following"}]
    models = [unit.dynamics for unit in site_of(document).network.units]
    assert [model.name for model in models] == ["vsm", "dvoc", "pll"]
    assert models[0].inertia == 4  # on the case's mBase


def test_the_manuals_site_is_dispatched(tmp_path):
    (path := tmp_path / "site.toml").write_text(blocks(PAGE, "toml")[0], encoding="utf-8")
    assert gridkeel.Dispatcher(gridkeel.load_site(path)).solve().status == "accepted"


@pytest.mark.long
def test_the_manuals_model_needs_only_its_file_and_its_registration(tmp_path):
    """In a copy of the engine, changed exactly as the page says."""
    module, registration = blocks(ROOT / "docs/architecture.md", "python")
    units = shutil.copytree(Path(gridkeel.__file__).parent, tmp_path / "gridkeel") / "units"
    (units / "transient_droop.py").write_text(module, encoding="utf-8")
    imported, name = re.match(r"from \S+ import (\w+)", registration).group(0, 1)
    registry = (units / "registry.py").read_text(encoding="utf-8")
    registry = re.sub(r"^(MODELS.*?)^\)", rf"{imported}\n\1    {name},\n)", registry, count=1, flags=re.M | re.S)
    (units / "registry.py").write_text(registry, encoding="utf-8")
    document = example("four-bus")
    document["inverter"][0] |= {"model": "transient-droop", "washout_s": 2.0}
    code = "import gridkeel; r = gridkeel.Dispatcher(gridkeel.load_site('site.toml')).solve()"
    code += "; print(r.status, round(r.cost_per_h, 4), 'dg1.slow_p' in r.checks[0].certificate.states)"
    folder, env = written(tmp_path, document).parent, os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=env, capture_output=True, text=True)
    assert done.stdout.split() == ["accepted", "2.4016", "True"], done.stderr

    conformance = Path(__file__).with_name("test_conformance.py").read_text(encoding="utf-8")
    (folder / "test_it.py").write_text(f'{conformance}\nKEYS["transient-droop"] = {{"washout_s": 2}}', encoding="utf-8")
    env["PYTHONPATH"] += f"{os.pathsep}{ROOT}"
    command = [sys.executable, "-m", "pytest", "-q", "-k", "transient"]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert (done.returncode, "4 passed" in done.stdout) == (0, True), done.stdout
