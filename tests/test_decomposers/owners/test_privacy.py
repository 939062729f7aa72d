"""The manual's list of what leaves an owner is held to the owners' own logs."""

import json
import re
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from decomposers.owners.log import read_log
from mesmodel.components.base import given_fields
from tests.owning import CAPPED, joined, three_cases
from tests.places import ROOT

METHODS = ["consensus-admm", "interior-point"]
RARE = {"rescale", "feasible", "screen", "call"}


def table(page, heading):
    """The cells of the section's table, by each kind in its first column."""
    section = (ROOT / "docs" / page).read_text(encoding="utf-8").split(f"## {heading}\n")[1]
    rows = [line.split(" | ") for line in section.split("\n## ")[0].splitlines()]
    rows = [row for row in rows if row[0].startswith("| `")]
    return {kind: row[1:] for row in rows for kind in re.findall(r"`(\w+)`", row[0])}


@cache
def logs(method, in_pieces=False):
    cases = three_cases()
    if in_pieces:
        diesel = cases["campus"]["diesel"]
        thirds = {"max": diesel.max / 3, "cost_quad": 3 * diesel.cost_quad}
        cases["campus"].remove("diesel").add(diesel.replace(name=n, **thirds) for n in "xyz")
    with TemporaryDirectory() as folder:
        own = {name: {"log": Path(folder, name)} for name in cases}
        answers = joined(cases, CAPPED, own, method=method, nash=True)
        assert {answer.status for answer in answers.values()} == {"converged"}
        return {name: read_log(each["log"]) for name, each in own.items()}


def widths(line):
    """How many figures a line has for each row or owner."""
    content = line["content"]
    if line["kind"] == "method":
        return {len(content)}
    if isinstance(content, dict):
        return {len(content["figures"])}
    return {len(n["figures"]) for n in content[1] if n["subject"][0] == "up"} - {0}


@pytest.mark.parametrize("method", METHODS)
def test_the_manual_lists_each_kind_that_is_sent_with_its_numbers(method):
    listed = table("owners.md", "What leaves an owner")
    listed = {kind: cells for kind, cells in listed.items() if cells[0] in ("both", method)}
    lines = [line for log in logs(method).values() for line in log]
    sent = {line["kind"] for line in lines} - set(table("roster.md", "The log"))
    assert sent - RARE == set(listed) - RARE
    for kind, (_, numbers, *_) in listed.items():
        if counts := set(map(int, re.findall(r"^\d+|(?<= or )\d+", numbers))):
            found = set().union(*(widths(line) for line in lines if line["kind"] == kind))
            assert found and found <= counts, kind


def test_the_start_holds_nothing_but_what_the_manual_says():
    start = next(line for line in logs(METHODS[0])["campus"] if line["kind"] == "start")
    said = start["content"]["campus"]
    assert set(said) == {"terms", "places", "nash", "forecast"}
    assert list(said["places"].values()) == [{"is_named": True, "law": ""}]


def numbers_in(content):
    if isinstance(content, dict | list):
        for each in content.values() if isinstance(content, dict) else content:
            yield from numbers_in(each)
    elif isinstance(content, float):
        yield abs(content)


@pytest.mark.parametrize("method", METHODS)
def test_no_name_of_a_unit_and_no_limit_that_is_never_reached_is_sent(method):
    for owner, case in three_cases().items():
        log = logs(method)[owner]
        assert not [name for name in case.components if name in json.dumps(log)]
        sent = np.array([*numbers_in(log)])
        for fields in map(given_fields, case):
            for secret in (fields[name] for name in ("max", "cost_lin") if name in fields):
                assert not np.isclose(sent, secret, rtol=1e-9, atol=0).any(), (owner, secret)


@pytest.mark.parametrize("method", [pytest.param(METHODS[0], marks=pytest.mark.long), METHODS[1]])
def test_one_unit_in_three_pieces_shows_in_no_length_and_no_whole_number(method):
    def outline(content):
        if isinstance(content, dict | list):
            parts = content.values() if isinstance(content, dict) else content
            return list(map(outline, parts))
        is_count = isinstance(content, int | float) and 1 < content < 1e4 and content % 1 == 0
        return content if is_count else None

    def firsts(log):
        kinds = {"start", "up", "method", "sweep", "rows", "agents"}
        return {x["kind"]: outline(x["content"]) for x in reversed(log) if x["kind"] in kinds}

    assert firsts(logs(method)["campus"]) == firsts(logs(method, True)["campus"])
