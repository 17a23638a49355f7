"""W10: 200 regions that each lock down on their own onsets, against one national trigger."""

import time

import numpy as np
from timing import race, show, use_one_core

import epiframe as ef
from epiframe.engine.entry import engine

REGIONS, DAYS, TARGET = 200, 365, 0.6
TIMING = {"duration": 21, "repeat": True}
WHEN = "recent(onset, 7) / N > 1e-3"


def regional_model():
    chance = np.random.default_rng(0)
    people = {f"r{k}": size for k, size in enumerate(chance.integers(50_000, 500_000, REGIONS))}
    contacts = 0.98 * np.eye(REGIONS) + 0.02 / REGIONS
    model = ef.models.SEIR().stratify("region", people, contacts)
    return model.replace(I=dict(zip(people, chance.uniform(0, 20, REGIONS), strict=True)))


if __name__ == "__main__":
    use_one_core()
    engine(for_heavy_work=True)
    model, action = regional_model(), ef.Scale("beta", 0.3)
    local = ef.Intervention(action, when=WHEN, each="region", **TIMING)
    national = ef.Intervention(action, when=WHEN, **TIMING)
    ef.simulate(model, 1, [national])
    began = time.perf_counter()
    events = len(ef.simulate(model, DAYS, [local]).events)
    first = time.perf_counter() - began
    ours, peer = race(*[lambda x=x: ef.simulate(model, DAYS, [x]) for x in (local, national)])
    row = {"each, ms": ours * 1e3, "national, ms": peer * 1e3, "ratio": peer / ours}
    show("W10", [row | {"target": TARGET, "first run, s": first, "events": events}])
