"""The exact likelihood of a tiny SIR epidemic, by summing over every hidden state."""

import functools
import itertools

import numpy as np
import pandas as pd
from scipy import linalg, stats

import epiframe as ef

PEOPLE, CASES, BETA, GAMMA, PERIOD, SHARE, CUT = 12, 2, 0.9, 0.25, 2, 0.7, 0.15
MODEL = ef.models.SIR(S=PEOPLE - CASES, I=CASES, beta=BETA, gamma=GAMMA)
LOCKDOWN = ef.Intervention(ef.Scale("beta", CUT), when="I > 3.5", until="I < 1.5", repeat=True)
DATA = pd.DataFrame(
    {"new": [2, 1, np.nan, 1, 0], "ill": [3, np.nan, 2, 1, 1]}, index=PERIOD * np.arange(1, 6)
)
OBSERVE = {
    "new": ef.Poisson("infection", reporting=SHARE, period=PERIOD, label="end"),
    "ill": ef.Normal("I", sd=1),
}
STATES = [
    (s, i, is_on)
    for s, i, is_on in itertools.product(range(PEOPLE - CASES + 1), range(PEOPLE + 1), (0, 1))
    if s + i <= PEOPLE
]
PLACES = {state: place for place, state in enumerate(STATES)}


@functools.cache
def transitions(is_chain, has_lockdown, beta):
    """Return the chance of each state at the end of a period, from each at its start."""
    matrix = np.zeros((len(STATES), len(STATES)))
    for (s, i, is_on), row in zip(STATES, matrix, strict=True):
        force = beta * (CUT if is_on else 1) * i / PEOPLE
        moves = {(1, 0): force * s, (0, 1): GAMMA * i}
        if is_chain:
            infected = stats.binom.pmf(range(s + 1), s, 1 - np.exp(-force))
            recovered = stats.binom.pmf(range(i + 1), i, 1 - np.exp(-GAMMA))
            moves = dict(np.ndenumerate(np.outer(infected, recovered)))
        for (new, gone), chance in moves.items():
            ill = i + new - gone
            if chance > 0:
                row[PLACES[s - new, ill, has_lockdown * (ill > 1 if is_on else ill > 3)]] += chance
    if is_chain:
        return np.linalg.matrix_power(matrix, PERIOD)
    return linalg.expm(PERIOD * (matrix - np.diag(matrix.sum(axis=1))))


def forward(is_chain, has_lockdown, beta, sd=1):
    """Return, at each date, the chance of each state together with the data up to then."""
    matrix, (s, i, _) = transitions(is_chain, has_lockdown, beta), np.transpose(STATES)
    chances = [np.eye(len(STATES))[PLACES[PEOPLE - CASES, CASES, 0]]]
    for new, ill in DATA.to_numpy():
        reports = stats.poisson.pmf(new, SHARE * np.arange(PEOPLE))[np.maximum(s[:, None] - s, 0)]
        moved = chances[-1] @ (matrix * (1 if np.isnan(new) else reports))
        chances.append(moved * (1 if np.isnan(ill) else stats.norm.pdf(ill, i, sd)))
    return np.array(chances[1:])


def exact(is_chain, has_lockdown, beta=BETA):
    """Return the log-likelihood, and the distribution of the ill at each date given the data."""
    chances, ill = forward(is_chain, has_lockdown, beta), np.transpose(STATES)[1]
    return np.log(chances[-1].sum()), np.array([np.bincount(ill, x) / x.sum() for x in chances])
