"""Every example, and every block of code in the manual, runs."""

import re
import runpy
import sys

import numpy as np
import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FINDINGS = {
    "boarding_school": "R0 is 3.19",
    "campus_outbreak": "7.061102",
    "choosing_a_step": "Cheapest within 0.0001 of the population: RK4(dt=0.5)",
    "extinction": "theory",
    "file_to_policy": "keeps within 400 beds",
    "flu_season": "break-even is $89,331.81",
    "hand_washing": "extendedly dominated",
    "herd_immunity": "threshold is 0.60",
    "hidden_outbreak": "log-likelihood",
    "hospital_lockdown": "highest safe threshold",
    "intermittent_distancing": "of 1,826 days",
    "lightest_lockdown": "Its peak is 1000 of 1,000 beds",
    "local_lockdowns": "days locked down",
    "mass_action": "0.049862",
    "pertussis": "10,635.386",
    "pertussis_fade_out": "without a case",
    "rt_and_forecast": "Rt is now",
    "school_terms": "of cases are in schoolchildren",
    "schools_or_shielding": "made-up contacts",
    "vaccine_priority": "Fewest deaths",
    "value_of_information": "choose routine offer",
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", ["example"])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page):
    text, namespace = page.read_text("utf-8"), {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page, "exec"), namespace)
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.stem
)
def test_an_example(script, tmp_path, capsys):
    runpy.run_path(script, run_name="__main__")
    assert FINDINGS[script.stem] in capsys.readouterr().out
    assert (tmp_path / "figures" / f"{script.stem}.png").stat().st_size > 10_000


def test_an_example_on_the_users_own_contacts(capsys):
    np.savetxt("contacts.csv", np.eye(3) * 5, delimiter=",")
    sys.argv += ["contacts.csv"] * 2
    runpy.run_path(ROOT / "examples" / "schools_or_shielding.py")
    assert "R0 is 1.60, on your contacts" in capsys.readouterr().out
