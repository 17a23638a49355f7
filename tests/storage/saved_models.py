"""A model with one of everything that a model file holds, for the tests and for stored/."""

import datetime
import decimal
import fractions
import math

import pandas as pd

import epiframe as ef

DAYS, START = 45, "2021-03-01 Europe/London"
AGES = {"young": 6000, "old": 4000}
LAYERS = {"home": [[0.4, 0.3], [0.45, 0.4]], "school": [[0.5, 0], [0, 0]]}
RARE_LABELS = [
    *(None, True, -7, 2.5, math.inf, ("a", (1, 2)), 'it\'s "so"\n', b"\xff", range(5)),
    *(pd.Interval(0, 5, "left"), pd.Period("2021Q1"), frozenset("ab"), range(1, 9, 2)),
    *(datetime.date(1990, 1, 2), pd.Timestamp("1990-06-03 12:00", tz="Europe/London")),
    pd.Timestamp("1990-06-04", tz="Asia/Tokyo").to_pydatetime(),
    *(pd.Timedelta("3 days 1ns"), datetime.timedelta(4, 5, 6)),
    *(decimal.Decimal("0.10"), fractions.Fraction(1, 3)),
]
PERIODS = [
    pd.DateOffset(2, years=1, months=1),
    pd.offsets.Week(2, weekday=3),
    *(pd.offsets.MonthBegin(2), pd.offsets.MonthEnd(2)),
    *(pd.offsets.QuarterBegin(2, startingMonth=1), pd.offsets.QuarterEnd(2, startingMonth=3)),
    *(pd.offsets.YearBegin(2, month=4), pd.offsets.YearEnd(2, month=3)),
]


class Covid(ef.models.SEIR):
    D = ef.Compartment(alive=False)
    Q = ef.Compartment(label="En quarantaine, à l'hôtel")
    cfr = ef.Parameter(0.1 + 0.2 - 0.29, bounds=(None, 1), doc="Deaths per case")
    recovery = ef.Flow("I", {"R": 1 - cfr, "D": cfr / 2, None: cfr / 2}, rate="gamma", stages=3)
    infection = ef.Infection(
        "S", "E", rate="beta * mobility", by="I + E / 4", population="N - Q", noise=0.05
    )
    effort = ef.Parameter(ef.RandomWalk(0.05, sd=0.1, every=5))
    tracing = ef.Flow("E", Q, rate=effort)
    release = ef.Flow(Q, "R", after=14)
    fear = ef.Variable(
        0.01, change="0.002 * lag(recovery.to(D), 7) - fear / 30", label="Fear", shared=True
    )
    mobility = ef.Parameter(
        pd.Series(
            [1, 0.8, 0.9],
            pd.DatetimeIndex(
                ["2021-02-20", "2021-03-15", "2021-04-01"], dtype="datetime64[us, Europe/London]"
            ),
            name="transit",
        )
    )
    weekly = "recent(onset, 7)"
    opening = ef.Parameter("2021-03-20")

    @ef.expression
    def beta(self):
        return ef.interpolate({0: 0.5, "2021-04-01": self.gamma}) * ef.exp(-5 * self.fear)


def model():
    plain = Covid(**{"S": 19_900, "I": 100, "lambda": ef.Parameter(0.001)})
    aged = plain.stratify("age", AGES, LAYERS, [[0, 0.001], [0, 0]]).replace(gamma={("old",): 0.1})
    both = aged.stratify("vax", ["none", "one"], [[1, 1], [1, 1]])
    spring = pd.Timestamp("2021-03-30", tz="Europe/London")
    return both.replace(
        sigma={"young": "1 / 4", ("old", "one"): pd.Series({0: 0.2, 9: 0.3})},
        **{"effort.step[2]": -0.25},
        R={"old": 50},
        births=ef.Flow(None, "S", total=ef.N * both.parameters["lambda"]),
        supply=ef.Parameter(ef.interpolate({0: 10, spring: 60})),
        doses=ef.Flow(
            "S.sel(vax='none')",
            "S.sel(vax='one')",
            total=ef.allocate("supply", order=["old", "young"], uptake=0.9),
        ),
    )


def interventions():
    local = ef.Intervention(
        ef.Scale("beta", 0.6),
        name='local\\\'s "own"',
        when="weekly / N > 0.004",
        until="weekly / N < 0.002",
        **{"start": 2, "end": "2021-04-10", "duration": 12, "min_duration": 3, "delay": 1.5},
        **{"ramp": 2, "repeat": True, "max_times": 3, "cooldown": 2, "review_every": 1},
        **{"cost_per_day": "I / 100", "cost_once": 7, "each": "age"},
    )
    return [
        local,
        ef.Intervention(ef.Scale(ef.contacts("school"), 0), start="opening", end=math.inf),
        ef.Intervention(ef.Scale(ef.moves("age"), "mobility", follow=True), name="doses"),
        ef.Intervention(ef.Set("cfr", {"old": 0.05}), start=pd.Timestamp(START[:10], tz="EST5EDT")),
        ef.Intervention(ef.Move(None, "I", count=3), period=pd.DateOffset(months=1)),
        ef.Intervention(ef.Move("S", "R", fraction=0.01), ef.Age("age", 0.1), start=20),
        ef.Intervention(ef.Stop(), start=DAYS - 1),
    ]


def oddities():
    """Return a model with the rarest labels, periods and expressions."""
    sir = ef.models.SIR().stratify("kind", dict.fromkeys(RARE_LABELS, 100)).stratify("dose", ["0"])
    twice = ef.interpolate({0: "gamma", 7: sir.gamma, 13: 0.3})
    clocks = {
        f"clock {k}": ef.Intervention(
            ef.Move(None, "I", count=1),
            period=period,
            start=period.rollforward(pd.Timestamp(2021, 3, 1)),
        )
        for k, period in enumerate(PERIODS)
    }
    return sir.replace(
        beta={label: 0.3 + k / 100 for k, label in enumerate(RARE_LABELS)},
        some=ef.minimum(sir.I.sel(kind=RARE_LABELS).sel(kind=[("a", (1, 2))]), math.inf),
        everyone=sir.I.sel(kind=-7, dose=...),
        waning=ef.Flow("R", "S", rate=twice / 10),
        **{'it\'s "on" & off': ef.Intervention(start=3)},
        after=ef.Intervention(ef.Scale("beta", 0.9), when=ef.active('it\'s "on" & off')),
        **clocks,
    )
