"""Whatever the model, the explorer shows the run itself, and its Python gives that run again."""

import random
import warnings

import attrs
import numpy as np
import pandas as pd
from building import build
from generator import DAYS, draw, seeds

from epiframe.explorer.exploration import Exploration
from epiframe.explorer.script import Script
from epiframe.explorer.session import Session, opening_of


@seeds(4)
def test_the_page_is_the_run_and_its_python_reproduces_it(seed):
    chance = random.Random(seed)
    start = chance.choice([None, pd.Timestamp("2021-05-03")])
    built = build(draw(seed), form=chance.choice(["string", "object"]), start=start)
    options = built.options | {"record_every": 1}
    given = options.pop("interventions")
    exploration = Exploration(built.model, DAYS, None, given, options)
    session = Session(exploration, opening_of(exploration))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pd.testing.assert_frame_equal(session.current.result.to_frame(), built.run().to_frame())

    settings = session.settings
    for dial in [
        *exploration.model_dials,
        *(x for y in exploration.rule_dials.values() for x in y),
    ]:
        if chance.random() < 0.5:
            place = min(dial.place_of(dial.value) + 1, len(dial.stops) - 1)
            settings = settings.with_value(dial, dial.stops[place])
    off = frozenset(name for name in exploration.rules if chance.random() < 0.2)
    session.settings = attrs.evolve(settings, off=off)
    session.update()
    code = Script(exploration, given, options["outcomes"], None).of(session)
    found = {"model": built.model, "interventions": given, "outcomes": options["outcomes"]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            exec(code[: code.index("\nprint(")], found)
        except (ValueError, RuntimeError) as error:
            assert str(error) == session.current.report.failure
            return
        for name, run in [("result", session.current), ("baseline", session.baseline)]:
            again = found.get(name, found["result"])
            np.testing.assert_allclose(again.states, run.result.states, rtol=1e-6, atol=1e-9)
            np.testing.assert_allclose(again.outcomes, run.result.outcomes, rtol=1e-6)
