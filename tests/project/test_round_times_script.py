"""`docs/round_times.py` builds and solves each of its cases."""

import runpy

import pytest

from tests.places import ROOT


@pytest.mark.long
def test_each_addition_gets_a_ratio(capsys):
    script = runpy.run_path(str(ROOT / "docs" / "round_times.py"))
    script["main"](["--hours", "72", "--repeats", "1"])
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert [name for name, _ in rows[1:]] == list(script["ADDED"])
    assert all(float(ratio) > 0 for _, ratio in rows)
