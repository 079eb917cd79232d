"""Verdicts as JUnit XML: a suite for each controller, and a case for each verdict."""

import re
from collections import Counter
from importlib.metadata import version
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from gridkeel_hil.reports.wording import describe_expectation, service_failure
from gridkeel_hil.scenarios.outcome import Outcome
from gridkeel_hil.scenarios.schema import Controller

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # not even escaped


def render(outcome: Outcome) -> str:
    """The whole XML document, as text to be saved in UTF-8."""
    root = Element("testsuites", name=outcome.summary.scenario)
    root.extend([_suite(outcome, controller) for controller in outcome.runs])
    for count in ("tests", "failures", "errors"):
        root.set(count, str(sum(int(suite.attrib[count]) for suite in root)))
    root.set("time", f"{sum(run.seconds for run in outcome.runs.values()):.3f}")
    ElementTree.indent(root)
    body = _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", ElementTree.tostring(root, "unicode"))
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{body}\n'


def _suite(outcome: Outcome, controller: Controller) -> Element:
    summary, scenario, took = outcome.summary, outcome.scenario, outcome.runs[controller].seconds
    verdicts = [verdict for verdict in summary.verdicts if verdict.controller == controller]
    group = f"{summary.scenario}.{controller}"  # Jenkins shows what is before the last dot as a package
    skipped = [(f"{own.name} (not judged)", own.reason) for own in summary.unjudged if own.controller == controller]
    errors = [service_failure(own) for own in summary.service_failures if own.controller == controller]
    if not (verdicts or skipped or errors):  # Jenkins fails a build whose report has no case
        skipped = [("no expectation", f"nothing was judged under {controller}")]
    counts = {"tests": len(verdicts) + len(skipped) + bool(errors), "errors": int(bool(errors))}
    counts["failures"] = sum(not own.passed for own in verdicts)
    suite = Element("testsuite", {key: str(count) for key, count in counts.items()}, name=group, time=f"{took:.3f}")
    suite.set("skipped", str(len(skipped)))
    properties = SubElement(suite, "properties")
    facts = {"site": summary.site, "seed": summary.seed, "clock": summary.clock, "gridkeel": version("gridkeel")}
    for name, value in facts.items():
        SubElement(properties, "property", name=name, value=str(value))
    # CI servers add up the cases' times, so the run's time is shared among them.
    common = {"classname": group, "time": f"{took / counts['tests']:.3f}"}
    if errors:
        case = SubElement(suite, "testcase", common, name="the service does not fail")
        SubElement(case, "error", message=errors[0], type="service").text = "\n".join(errors)
    uses = Counter(own.name for own in verdicts)
    for own in verdicts:
        # GitLab shows only one of several cases with the same name.
        name = own.name if uses[own.name] == 1 else f"{own.name} (expectation {own.expectation + 1})"
        case = SubElement(suite, "testcase", common, name=name)
        detail = SubElement(case, "system-out") if own.passed else SubElement(case, "failure", message=own.message)
        detail.text = f"{describe_expectation(scenario.file.expect[own.expectation], scenario)}\nFound: {own.message}"
        if not own.passed:
            detail.set("type", own.kind)
    for name, reason in skipped:
        SubElement(SubElement(suite, "testcase", common, name=name), "skipped", message=reason)
    return suite
