"""A backtest on the vintages of the CDC's FluSight hub, which sees only what was known each week.

    python benchmarks/flusight.py FOLDER [--every N] [--save FILE]

The folder holds flusight_target_vintages*.csv (date, location, value, as_of), and flusight*wide.csv
(model_id, location, reference_date, horizon, y, and a column for each level) with the forecasts of
FluSight-baseline and any others. Both are cut from GitHub's cdcepi/FluSight-forecast-hub. The
locations, dates and horizons are the baseline's.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import epiframe as ef

BASELINE, KEYS = "FluSight-baseline", ["location", "reference_date", "horizon"]
WEEK, WINDOW = pd.Timedelta(days=7), 6  # the weeks that are fitted


class Influenza(ef.Model):
    """Admissions that grow with the season, and with shocks to transmission that wear off.

    Its numbers are general knowledge of influenza in the northern hemisphere, and none was fitted
    to scores: a generation of three days, a peak in late January some 35 times the summer's level,
    and weekly growth that strays from that by about 0.2 and is back in about three weeks.
    """

    I = ef.Compartment(1)
    gamma = ef.Parameter(1 / 3)
    shocks = ef.Parameter(ef.RandomWalk(1, sd=0.06, every=7))
    absorbed = ef.Variable(0, change="(log(shocks) - absorbed) / 21")  # by immunity and behaviour
    peak = ef.Parameter(0, doc="The day number of a 25 January")
    season = "0.094 * sin(2 * pi * (peak - t) / year)"
    admission = ef.Flow(None, I, total="gamma * I * shocks * exp(season - absorbed)")
    recovery = ef.Flow(I, None, rate=gamma)


def forecast_of(known, location, reference_date, horizon):
    """Forecast one location from the weekly counts that were known, as a hub's table."""
    weeks = known.dropna().iloc[-WINDOW:]
    observe = {"value": ef.NegativeBinomial("admission", period=7, label="end")}
    priors = {
        "I": stats.lognorm(1, scale=3 * (weeks.iloc[0] + 1) / 7),
        "shocks": stats.lognorm(0.086),  # where such shocks settle
        "dispersion": stats.lognorm(1, scale=100),
    }
    start = weeks.index[0] - WEEK
    model = Influenza(peak=25 - start.day_of_year)
    post = ef.infer(model, weeks, observe, priors, samples=200, start=start, solver=ef.RK4(7 / 3))
    forecast = post.forecast(reference_date + horizon * WEEK)
    return forecast.to_hub(reference_date, location, "wk inc flu hosp"), post.converged


def backtest(vintages, wanted):
    """Return a row of quantiles for each location, reference date and horizon that is wanted."""
    tables, converged = [], []
    for (location, date), own in wanted.groupby(KEYS[:2]):
        known = vintages[(vintages["location"] == location) & (vintages["as_of"] == date - WEEK)]
        known = known.set_index("date")["value"].sort_index()
        if known.isna().all():
            print(f"No vintage for {location} a week before {date.date()}, so it is left out.")
            continue
        table, has_converged = forecast_of(known, location, date, own["horizon"].max())
        tables.append(table)
        converged.append(has_converged)
    print(f"{sum(converged)} of {len(converged)} posteriors converged.")
    return pd.concat(tables).pivot_table("value", KEYS, "output_type_id")


def scored(quantiles, observed):
    """Score on log(1 + x), and tell which intervals held the count."""
    quantiles = quantiles.rename(columns=float)
    scores = {"wis": ef.weighted_interval_score(np.log1p(quantiles), np.log1p(observed))}
    for name, low, high in (("50%", 0.25, 0.75), ("95%", 0.025, 0.975)):
        scores[name] = observed.between(quantiles[low], quantiles[high])
    return pd.DataFrame(scores).astype(float)


def report(ours, published):
    """Print each model's ratio to the baseline and its coverage, on the rows that all have."""
    tables = {name: own.set_index(KEYS) for name, own in published.groupby("model_id")}
    observed = tables[BASELINE]["y"].dropna()
    tables = {name: own.drop(columns=["model_id", "y"]) for name, own in tables.items()}
    tables = {"epiframe": ours, **tables}
    for table in tables.values():
        observed = observed[observed.index.isin(table.index)]
    scores = {name: scored(own.loc[observed.index], observed) for name, own in tables.items()}
    print(
        f"{len(observed)} forecasts. The baseline's mean WIS is {scores[BASELINE].wis.mean():.6f}."
    )
    for by in (lambda _: "all", "location", "horizon"):
        means = {name: own.groupby(by).mean() for name, own in scores.items()}
        baseline = means.pop(BASELINE)["wis"]
        means = {name: own.assign(ratio=own["wis"] / baseline) for name, own in means.items()}
        print(pd.concat(means, axis=1).round(3).to_string(), end="\n\n")


def read(folder, pattern, dates):
    """Read and join the files of one kind."""
    paths = sorted(folder.glob(pattern))
    if not paths:
        raise SystemExit(f"{folder} has no {pattern}.")
    return pd.concat(pd.read_csv(x, dtype={"location": str}, parse_dates=dates) for x in paths)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take every Nth reference date")
    parser.add_argument("--save", type=Path, help="write the quantiles to this CSV file")
    arguments = parser.parse_args()
    vintages = read(arguments.folder, "flusight_target_vintages*.csv", ["date", "as_of"])
    published = read(arguments.folder, "flusight*wide.csv", ["reference_date"])
    wanted = published[(published["model_id"] == BASELINE) & (published["horizon"] >= 0)]
    dates = np.unique(wanted["reference_date"])[:: arguments.every]
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = backtest(vintages, wanted[wanted["reference_date"].isin(dates)])
    print(f"{time.process_time() - began:.0f} s of CPU, and {len(caught)} warnings.")
    for message in dict.fromkeys(str(x.message)[:100] for x in caught):
        print(f"  {message}")
    if arguments.save:
        ours.to_csv(arguments.save)
    report(ours, published)
