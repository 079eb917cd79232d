"""The pytest plugin, as a project outside the checkout meets it, and its client."""

import os
import socket
import subprocess
import sys
import sysconfig
import threading
import zipfile

import numpy as np
import psutil
import pytest

from gridkeel import GridkeelError
from gridkeel_service.testing import Lab
from tests.test_docs import ROOT, blocks

ONLY_THE_WHEEL = """
import sys

def test_where_it_comes_from(gridkeel_lab, pytestconfig):
    files = [module.__file__ for name, module in sys.modules.items() if name.startswith("gridkeel")]
    assert len(files) > 20 and all(file.startswith(str(pytestconfig.rootpath.parent / "lib")) for file in files)
"""


@pytest.mark.long
def test_the_manuals_examples_run_from_the_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(lib := tmp_path / "lib")
    assert "[pytest11]" in next(lib.glob("*.dist-info/entry_points.txt")).read_text()
    (project := tmp_path / "project").mkdir()
    for number, text in enumerate([*blocks(ROOT / "docs/pytest.md", "python"), ONLY_THE_WHEEL]):
        (project / f"test_{number}.py").write_text(text)
    # -S leaves out the path file of the editable install. The plugin is still found by its entry point.
    path = os.pathsep.join([str(lib), sysconfig.get_path("purelib")])
    command = [sys.executable, "-S", "-m", "pytest", "-q", "--disable-plugin-autoload", "-p", "gridkeel"]
    done = subprocess.run(command, cwd=project, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)
    assert (done.returncode, "4 passed" in done.stdout) == (0, True), done.stdout + done.stderr


def test_loading_the_plugin_imports_nothing_else():
    code = "import sys, pytest; a = {*sys.modules}; import gridkeel_service.pytest_plugin; print(*{*sys.modules} - a)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert sorted(loaded) == ["gridkeel_service", "gridkeel_service.pytest_plugin"]


def test_a_lab_leaves_no_thread_process_or_port():
    threads, children = set(threading.enumerate()), set(psutil.Process().children())
    with Lab() as lab:
        bench = lab.bench("four-bus")
        assert bench.cycle().applied
        assert set(psutil.Process().children()) > children
        port = bench.devices["dg1"].port
    assert set(threading.enumerate()) <= threads
    assert set(psutil.Process().children()) <= children
    socket.create_server(("127.0.0.1", port)).close()
    with pytest.raises(GridkeelError, match="has been stopped"):
        bench.step(1)


def test_plants_run_side_by_side_and_repeat():
    with Lab() as lab:
        plants = [lab.plant("four-bus", sample_s=0.1) for _ in range(2)]
        for plant, steps in zip(plants, ([0.4], [0.1, 0, 0.3]), strict=True):
            plant.inject("trip", "dg4")
            for seconds in steps:
                plant.step(seconds)
        one, other = (plant.trace() for plant in plants)
        assert plants[0].devices["dg1"].port != plants[1].devices["dg1"].port
        assert (plants[1].time_s, list(one.time_s)) == (0.4, [0, 0.1, 0.2, 0.3])
        np.testing.assert_array_equal(one.values, other.values)
        assert plants[0].values()["dg4.running"] == 0


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda lab: lab.plant("four-buss"), 'did you mean "four-bus"'),
        (lambda lab: lab.plant("four-bus", sample_s=0), "sample_s: must be at least 0.001"),
        (lambda lab: lab.plant("four-bus", protocol="dnp3"), 'must be "modbus-tcp" or "opcua"'),
        (lambda lab: lab.bench("four-bus", controller="mine"), '"droop", "opf" or "constrained"'),
        (lambda lab: lab.plant("four-bus").step(-1), "0 or more"),
        (lambda lab: lab.plant("four-bus").trace(5, 6), "there is no sample from 5 to 6 s"),
        (lambda lab: lab.plant("four-bus").step(1e9), "lengthen sample_s"),
        (lambda lab: lab.plant("four-bus").inject("load", "laod3", scale=1), 'did you mean "load3"'),
        (lambda lab: lab.plant("four-bus").inject("load", "load3"), '"scale": Field required'),
    ],
)
def test_misuse_is_a_clear_error(misuse, message):
    with Lab() as lab, pytest.raises(GridkeelError, match=message):
        misuse(lab)
