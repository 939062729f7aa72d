"""`docs/speed.py` runs both sides of a row, and shows that their answers agree."""

import runpy
import sys

import pytest

from tests.places import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")


@pytest.fixture(scope="module")
def main():
    return runpy.run_path(str(ROOT / "docs" / "speed.py"))["main"]


@pytest.mark.long
def test_against_itself_the_rounds_and_the_cost_are_the_same(main, capsys):
    main(["default-150", "gas", "--released", str(ROOT), "--max-bodies", "1", "--repeats", "1"])
    printed = capsys.readouterr()
    header, _, row = (line.strip("| ").split(" | ") for line in printed.out.splitlines())
    cells = dict(zip(header, row, strict=True))
    ours, theirs = cells["Rounds"].split(" / ")
    assert ours == theirs and cells["Cost"].count("converged") == 1
    assert "gas is left out. It needs --gas." in printed.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fast"], "no row fast"),
        (["--repeats", "0"], "1 or more"),
        (["--released", "-"], "checkout"),
    ],
)
def test_bad_arguments(main, capsys, words, message):
    with pytest.raises(SystemExit):
        main(words)
    assert message in capsys.readouterr().err
