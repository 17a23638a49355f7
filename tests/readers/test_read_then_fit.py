"""fit takes each kind of table that read_series returns, and gives its rows the right days."""

import pytest

import epiframe as ef

STEADY = ef.Model(X=ef.Compartment(), k=ef.Parameter(1), onset=ef.Flow(None, "X", total="k"))

THREE_A_DAY = {
    "dates": ("date,cases\n2020-03-01,3\n2020-03-02,3\n2020-03-03,3\n", {}),
    "weeks": ("year,week,cases\n2025,52,21\n2025,53,21\n2026,1,21\n", {"weeks": "mmwr"}),
    "day numbers": ("biweek,cases\n1,42\n2,42\n3,42\n", {"unit": 14}),
    "an origin": ("week,cases\n1,21\n2,21\n3,21\n", {"unit": "week", "origin": "1948-01-01"}),
    "decimal years": ("time,cases\n1931.4167,90\n1931.5,93\n1931.5833,93\n", {"unit": "year"}),
    "a line list": ("onset\n" + 4 * "2020-03-01\n" + 5 * "2020-03-03\n", {"count": True}),
}


@pytest.mark.parametrize(("text", "options"), THREE_A_DAY.values(), ids=THREE_A_DAY)
def test_a_steady_rate_is_recovered(read, text, options):
    fit = ef.fit(STEADY, read(text, **options), {"cases": ef.Poisson("onset")}, {"k": (0.1, 50)})
    assert fit.values["k"] == pytest.approx(3, rel=1e-3)
