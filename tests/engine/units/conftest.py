import pytest

MODELS = ("Bus", "Area", "PQ", "PV", "Slack", "Line", "GENCLS", "GENROU", "IEEET1", "TGOV1", "REGCV1", "REGF3")


@pytest.fixture(scope="session")
def andes_options(tmp_path_factory):
    """Left to itself, ANDES generates code for all of its models, into the home folder. A process loads it once."""
    import andes

    code = tmp_path_factory.mktemp("pycode")
    models = andes.System(no_undill=True, default_config=True).models
    for name in MODELS:
        models[name].prepare(quick=True, pycode_path=str(code))
    (code / "__init__.py").write_text(f"from . import {', '.join(MODELS)}\n")
    return {"pycode_path": str(code), "autogen_stale": False, "default_config": True, "no_output": True}
