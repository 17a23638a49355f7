"""An on/off lockdown that protects 1,000 hospital beds: what a late or slow decision costs."""

from pathlib import Path

import matplotlib.pyplot as plt

import epiframe as ef

BEDS = 1000


class Hospital(ef.models.SEIR):
    H = ef.Compartment(label="In hospital")
    beta = 0.35
    threshold = ef.Parameter(300, doc="Beds in use that trigger a lockdown")
    release = ef.Parameter(0.5, doc="The share of the threshold at which it is lifted")
    delay = ef.Parameter(3, doc="Days from the decision to the lockdown")

    admission = ef.Flow("I", H, rate=0.004)
    discharge = ef.Flow(H, "R", rate=0.1)
    lockdown = ef.Intervention(
        ef.Scale("beta", 0.2),
        when=threshold < H,
        until=release * threshold > H,
        delay=delay,
        repeat=True,
    )


if __name__ == "__main__":
    model, beds = Hospital(), {"peak beds in use": ef.Peak("H")}
    vary = ef.grid(threshold=range(100, 800, 100), delay=range(0, 15, 2))
    runs = ef.Experiment(model, vary=vary, outcomes=beds).run(500, keep="outcomes")
    safe = runs.outcomes.join(runs.samples).query("`peak beds in use` <= @BEDS")
    print("The highest safe threshold, by delay:")
    print(safe.groupby("delay")["threshold"].max().to_string())

    figure, (left, right) = plt.subplots(1, 2, figsize=(12.5, 4.5), layout="constrained")
    ef.simulate(model, 500).plot("H", ax=left).set_title(
        "A threshold of 300, and a delay of 3 days"
    )
    runs.heatmap("threshold", "delay", "peak beds in use", ax=right)
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/hospital_lockdown.png")
