"""Comparing scenarios: what each averts, and at what cost."""

import itertools
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from epiframe.engine.evaluation import Floats

_TIE = 1e-12  # ratios that differ by less than this share differ only by rounding


def compare(outcomes: Mapping[Hashable, pd.DataFrame], baseline: Hashable) -> pd.DataFrame:
    """Compare each scenario with one, run by run. A pair counts only if both runs finished."""
    rows = {}
    for scenario, table in outcomes.items():
        for name in table.columns:
            value = table[name].to_numpy()
            base = outcomes[baseline].reindex(columns=[name])[name].to_numpy()
            is_paired = ~(np.isnan(value) | np.isnan(base))
            rows[scenario, name] = _paired(value[is_paired], base[is_paired])
    columns = ["value", "baseline", "averted", "averted_fraction", "low", "high"]
    index = pd.MultiIndex.from_tuples(list(rows), names=["scenario", "outcome"])
    return pd.DataFrame(list(rows.values()), index, columns)


def _paired(value: Floats, base: Floats) -> list[float]:
    if not len(value):
        return [np.nan] * 6
    averted = base - value
    fraction = averted.mean() / base.mean() if base.mean() else np.nan
    low, high = np.quantile(averted, [0.025, 0.975])
    return [value.mean(), base.mean(), averted.mean(), fraction, low, high]


def cost_effectiveness(means: pd.DataFrame, errors: Floats) -> pd.DataFrame:
    """Rank scenarios by their mean `cost` and `effect`, the effect being a harm to avert.

    `errors` says, by pair of scenarios and for each of the two, what difference counts as none.
    """
    order = np.lexsort((means["effect"], means["cost"]))
    table = means.iloc[order].copy()
    cost, harm = table["cost"].to_numpy(), table["effect"].to_numpy()
    gaps = table.to_numpy()[:, None] - table.to_numpy()
    signs = np.sign(gaps) * (np.abs(gaps) > errors[np.ix_(order, order)])
    is_dominated = ((signs >= 0).all(axis=2) & (signs > 0).any(axis=2)).any(axis=1)
    status = np.where(is_dominated, "dominated", "efficient").astype(object)
    frontier: list[int] = []

    def ratio(cheaper: int, dearer: int) -> float:
        return float((cost[dearer] - cost[cheaper]) / (harm[cheaper] - harm[dearer]))

    for row in np.flatnonzero(~is_dominated).tolist():
        if frontier and not signs[row, frontier[-1]].any():
            status[row] = "equivalent"
            continue
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], row) * (1 + _TIE):
            status[frontier.pop()] = "extendedly dominated"
        frontier.append(row)
    increments = np.full((len(table), 3), np.nan)
    for before, row in itertools.pairwise(frontier):
        increments[row] = cost[row] - cost[before], harm[before] - harm[row], ratio(before, row)
    table[["incremental_cost", "incremental_averted", "icer"]] = increments
    return table.assign(status=status)
