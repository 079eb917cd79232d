"""The files that a finished campaign leaves in its folder."""

import csv
import datetime
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridkeel import examples
from gridkeel_service.bench.campaign.folder import write_atomically
from gridkeel_service.bench.campaign.page import summary_page
from gridkeel_service.bench.campaign.plan import Plan
from gridkeel_service.bench.campaign.summary import CampaignSummary, Row


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(own)}" for key, own in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def scenario_text(document: Mapping[str, Any]) -> str:
    """A scenario's tables as TOML that reads back the same."""

    def lines(table: Mapping[str, Any]) -> str:
        keys = {key: key if key.isascii() and key.isidentifier() else _toml(key) for key in table}
        return "".join(f"{keys[key]} = {_toml(value)}\n" for key, value in table.items())

    plain, tables = {}, []
    for key, value in document.items():
        if isinstance(value, dict):
            tables.append(f"[{key}]\n{lines(value)}")
        elif isinstance(value, list) and value and all(isinstance(own, dict) for own in value):
            tables += [f"[[{key}]]\n{lines(own)}" for own in value]
        else:
            plain[key] = value
    return "\n".join([lines(plain), *tables])


def _columns(row: Row) -> dict[str, object]:
    found: dict[str, object] = {"run": row.run}
    found |= {f"parameter.{label}": value for label, value in row.parameters.items()}
    found |= {"passed": row.passed, "stable": None if row.error else row.stable, "error": row.error}
    for name, own in row.controllers.items():
        values = own.model_dump(exclude={"trip"}) | {"trip_at_s": own.trip.at_s if own.trip else None}
        found |= {f"{name}.{key}": value for key, value in values.items()}
    for verdict in row.verdicts:
        prefix = f"{verdict.controller}.expect.{verdict.expectation + 1}"
        found |= {f"{prefix}.passed": verdict.passed, f"{prefix}.value": verdict.value}
    return found


def _csv(summary: CampaignSummary) -> str:
    rows, text = [_columns(row) for row in summary.runs], io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def write_output(folder: Path, plan: Plan, summary: CampaignSummary) -> None:
    """Write the summary as CSV, HTML and JSON, and each run's scenario file.

    Those point at a copy of the site, so that each stays the run that was judged.
    """
    home = plan.inputs.unpack(folder / "inputs") if plan.inputs.files else None
    (folder / "runs").mkdir(exist_ok=True)
    for row in summary.runs:
        document = plan.document(row.run)
        site = document["site"]
        if home and not Path(site).is_absolute() and (site not in examples.bundled() or (home / site).is_file()):
            document["site"] = Path("..", "inputs", plan.inputs.home, site).as_posix()
        (folder / row.file).write_text(scenario_text(document), encoding="utf-8")
    write_atomically(folder / "summary.csv", _csv(summary))
    write_atomically(folder / "summary.html", summary_page(summary))
    write_atomically(folder / "summary.json", summary.model_dump_json(indent=2))
