"""A posterior's unknowns, as the sampler sees them: those with priors, then the steps of walks."""

import functools
import itertools
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from scipy import stats

from epiframe.batches.varied import VariedParameter, find_varied, name_of
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError
from epiframe.inference.likelihood import DISPERSIONS
from epiframe.inference.predictor import Spread, spreads_of
from epiframe.inference.priors import as_prior
from epiframe.inference.problem import Problem
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.modeling.expressions.trees import Expression, Name
from epiframe.modeling.parts import Compartment
from epiframe.simulation.history import scope_for_rows

_Walks: TypeAlias = list[tuple[slice, Floats, Floats | float]]

_NUDGE = 1e-6
_POSITIVE = (0.0, np.inf)
_POWERS = (0.0, 0.35, 0.7, 1.0)  # growth is linear in an SIR's beta, and less so with latency


class Unknowns:
    """Their values are in the order that a `Predictor` takes: varied, steps, and then spreads.

    A step's coordinate is in units of its walk's sd, so the prior's coordinates are independent.
    """

    def __init__(self, problem: Problem, priors: Mapping[object, object]) -> None:
        self._problem, scenario = problem, problem.scenario
        spreads = {spread.name: spread for spread in spreads_of(problem.series)}
        given = {name_of(name): prior for name, prior in priors.items()}
        found = {
            name_of(x): find_varied(x, scenario.definition) for x in priors if x not in spreads
        }
        self._varied = list(found.values())
        if len(set(self._varied)) + len(given.keys() & spreads) < len(priors):
            raise ModelError("priors names one unknown twice.")
        self._walks = {walk: names for walk, names in problem.open_steps().items() if names}
        steps = list(itertools.chain(*self._walks.values()))
        self.varied, self.given = [*found, *steps], list(given)
        self.names = [*self.varied, *spreads]
        self.priors = {
            name: as_prior(name, given[name], self._bounds(varied), scenario.calendar)
            for name, varied in found.items()
        }
        for name, spread in spreads.items():
            prior, bounds = (given[name], _POSITIVE) if name in given else _default_prior(spread)
            self.priors[name] = as_prior(name, prior, bounds, scenario.calendar)
        self.size, self._steps = len(self.names), slice(len(found), len(self.varied))
        self.placed = [(self.names.index(name), prior) for name, prior in self.priors.items()]
        edges = np.cumsum([len(found), *map(len, self._walks.values())]).tolist()
        self.spans = list(itertools.starmap(slice, itertools.pairwise(edges)))  # of each walk
        self.charts = [_Levels(self, power) for power in _POWERS] if steps else []
        read = {
            x.name
            for y in self._noises()
            for x in scenario.definition.reach_of(y)
            if isinstance(x, Name)
        }
        self.scales = [k for k, x in enumerate(self._varied) if x.name in read]
        self.scales += range(len(self.varied), self.size)
        self._scope = scope_for_rows(scenario, {}) if steps else None
        self._sds = [self._scope.value(x.declared.sd) for x in self._walks] if self._scope else []
        middle = np.zeros((1, self.size))
        for place, prior in self.placed:
            middle[:, place] = prior.quantiles(np.array(0.5))
        for walk, sd in zip(self._walks, self.sds(middle), strict=True):
            if not sd > 0:
                raise ModelError(
                    f"The sd of {walk.name}'s RandomWalk must be above 0 for its steps to be "
                    f"estimated. For a constant, give {walk.parameter}=ef.Parameter(...)."
                )

    def _noises(self) -> list[Expression]:
        """List the spreads of the observations and the sds of the walks."""
        further = [x for one in self._problem.series for x in one.observation._further().values()]
        by_name = self._problem.scenario.definition.by_name
        return [
            by_name(x) for x in [*further, *(x.declared.sd for x in self._walks)] if x is not None
        ]

    def _bounds(self, varied: VariedParameter) -> tuple[float, float]:
        """Return a part's bounds, within those of any spread or share reported that it is."""
        definition = self._problem.scenario.definition
        if varied.name not in definition.parts:
            raise ModelError(f"{varied.name} takes no prior: its RandomWalk's sd gives it one.")
        part = definition.parts[varied.name]
        limits = [getattr(part, "bounds", None) or (-np.inf, np.inf)]
        roles = [(walk.declared.sd, _POSITIVE) for walk in definition.walks]
        for observation in [one.observation for one in self._problem.series]:
            roles.append((observation.reporting, (0.0, 1.0)))
            if (spread := observation._further().get(observation._spread_name or "")) is not None:
                roles.append((spread, _POSITIVE))
        named = [(definition.by_name(x), bounds) for x, bounds in roles]
        limits += [bounds for x, bounds in named if isinstance(x, Name) and x.name == varied.name]
        limits += [_POSITIVE] * isinstance(part, Compartment)
        return max(low for low, _ in limits), min(high for _, high in limits)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Draw coordinates from the prior."""
        x = random.standard_normal((count, self.size))
        for place, prior in self.placed:
            x[:, place] = prior.coordinates(prior.quantiles(random.uniform(1e-12, 1, count)))
        return x

    def log_prior(self, x: Floats) -> Floats:
        """Return the prior's log density at some coordinates."""
        total = -0.5 * (x[:, self._steps] ** 2 + np.log(2 * np.pi)).sum(axis=1)
        return np.asarray(sum((prior.log_density(x[:, k]) for k, prior in self.placed), total))

    def values(self, x: Floats) -> Floats:
        """Turn coordinates into values."""
        values = x.copy()
        for place, prior in self.placed:
            values[:, place] = prior.values(x[:, place])
        for span, sd in zip(self.spans, self.sds(values), strict=True):
            values[:, span] *= sd
        return values

    def sds(self, values: Floats) -> list[Floats]:
        """Return each walk's sd, as a column."""
        if self._scope is None:
            return []
        slots = self._scope.number_slots
        overrides = {
            slot: column
            for varied, column in zip(self._varied, values.T, strict=False)
            for slot in slots.get((varied.name, varied.label), ())
        }
        at = evaluator(self._scope, overrides=overrides)
        return [np.broadcast_to(at(node)[:1].T, (len(values), 1)) for node in self._sds]

    @functools.cached_property
    def initials(self) -> list[int | None]:
        """The place of each walk's initial value, if that is an unknown above 0."""
        places = {x: k for k, x in enumerate(self._varied) if self.priors[self.names[k]].low >= 0}
        return [places.get(VariedParameter(x.parameter, x.label)) for x in self._walks]


class _Levels:
    """Coordinates in which a walk is a Box-Cox power of each level. Rich data act on those."""

    def __init__(self, unknowns: Unknowns, power: float) -> None:
        self._unknowns, self._power = unknowns, power

    def _walks(self, x: Floats) -> _Walks:
        """Return each walk's coordinates, its sd and its first level. No step bears on those."""
        unknowns, values = self._unknowns, x.copy()
        for place, prior in unknowns.placed:
            values[:, place] = prior.values(x[:, place])
        firsts = [0.0 if k is None else np.log(values[:, [k]] + 1e-300) for k in unknowns.initials]
        return list(zip(unknowns.spans, unknowns.sds(values), firsts, strict=True))

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        y, log_slope = x.copy(), np.zeros(len(x))
        for span, sd, first in self._walks(x):
            logs = first + sd * x[:, span].cumsum(axis=1)
            y[:, span] = np.exp(self._power * logs) / self._power if self._power else logs
            log_slope += self._power * logs.sum(axis=1)
            log_slope += (span.stop - span.start) * np.log(sd[:, 0])
        return y, log_slope

    def prior_slope(self, y: Floats) -> Floats:
        """Return the gradient of the prior's log density in these coordinates."""
        unknowns, count = self._unknowns, len(y)
        places = [place for place, _ in unknowns.placed]
        nudges = np.zeros((1 + len(places), 1, y.shape[1]))
        nudges[range(1, len(nudges)), 0, places] = _NUDGE
        nudged = (y + nudges).reshape(-1, y.shape[1])
        x = self.inverse(nudged, walks := self._walks(nudged))
        densities, slope = np.zeros(len(x)), np.empty_like(y)
        for span, sd, _ in walks:
            densities -= (0.5 * x[:, span] ** 2 + np.log(sd)).sum(axis=1)
            pulls = np.diff(x[:count, span], append=0) / sd[:count] - self._power
            slope[:, span] = pulls / (self._power * y[:, span]) if self._power else pulls
        slope[:, places] = (densities[count:].reshape(-1, count) - densities[:count]).T / _NUDGE
        for place, prior in unknowns.placed:
            slope[:, place] += prior.rough_slope(y[:, place])
        return slope

    def inverse(self, y: Floats, walks: _Walks | None = None) -> Floats:
        x = y.copy()
        for span, sd, first in walks or self._walks(y):
            logs = np.log(self._power * y[:, span]) / self._power if self._power else y[:, span]
            x[:, span] = np.diff(logs, prepend=first) / sd
        return x


def _default_prior(spread: Spread) -> tuple[object, tuple[float, float]]:
    """Return a weak prior for a spread, and its bounds."""
    if spread.role == "dispersion":
        return stats.invgamma(1), (0.0, DISPERSIONS[1])  # its reciprocal is exponential
    return stats.halfcauchy(scale=spread.size), (1e-9 * spread.size, np.inf)
