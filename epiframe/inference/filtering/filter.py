"""The bootstrap filter, set up once for a problem and then run for any rows of values."""

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import attrs
import numpy as np

from epiframe.batches.batch import Batch, Keep
from epiframe.batches.executors import available_cores
from epiframe.batches.runner import Runner
from epiframe.batches.swarms import Swarms
from epiframe.batches.varied import as_count, find_varied
from epiframe.engine.evaluation import Floats
from epiframe.engine.graph import in_order
from epiframe.engine.records import Family
from epiframe.errors import ModelError
from epiframe.inference.filtering.passes import Pass
from epiframe.inference.filtering.stages import Integers, Stages
from epiframe.inference.observations import Binomial, LogNormal, NegativeBinomial, Poisson
from epiframe.inference.predictor import Prediction, spreads_of, total_of
from epiframe.inference.problem import Problem
from epiframe.inference.stochastic_means import means_for
from epiframe.limits import check_memory
from epiframe.lowering.policies.rules import policies_of
from epiframe.lowering.program import Program, program_for
from epiframe.lowering.scenario import Lineage
from epiframe.modeling.expressions.functions import cumulative
from epiframe.modeling.expressions.trees import Expression, Name, Number
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.outcomes import Final
from epiframe.simulation.history import scope_for_rows
from epiframe.simulation.options import name_for

_PARTICLES_SIDE_BY_SIDE = 2**13  # enough to hide Python's work, and few enough for the cache
_WORDS_BESIDE_A_PARTICLE = 8  # its weight, its ancestor and what a density works with
_POSITIVE_ONLY_IF_THE_MEAN_IS = [
    kind.log_density for kind in (Poisson, NegativeBinomial, Binomial, LogNormal)
]


class Filter:
    """Filters a problem. A row of values has those of `varied`, and then any `spreads`.

    A row's answer depends on its seed and the number of particles, and on neither the other rows
    nor the workers. Use it in a `with` block, which ends its threads, and in one thread at a time.
    """

    def __init__(
        self, problem: Problem, varied: Sequence[object] = (), workers: int | None = None
    ) -> None:
        scenario, self.series = attrs.evolve(problem.scenario, seed=None), problem.series
        definition, self.spreads = scenario.definition, spreads_of(problem.series)
        found = tuple(find_varied(name, definition) for name in varied)
        self._shown = Runner(Batch(attrs.evolve(scenario, outcomes={}), found, 0.0, Keep.ALL))
        _refuse_what_cannot_be_copied(shown := self._shown.program)
        walking = dict.fromkeys(walk.parameter for walk in definition.walks)
        self.states = [*definition.compartments, *definition.variables, *walking]
        means = means_for(shown, definition)
        self._flows = tuple(definition.flows)
        passed = _total([cumulative(Name(name)) for name in self._flows])
        self.stages = Stages(self.series, means, [Name(name) for name in self.states], passed)
        self.scenario = attrs.evolve(scenario, definition=means.definition)
        outcomes = {str(x): Final(x) for x in self.stages.expressions[: len(self.states)]}
        outcomes |= {
            f"{x} ({place})": Final(x)
            for place, x in enumerate(self.stages.expressions[len(self.states) :])
        }
        self.batch = Batch(attrs.evolve(self.scenario, outcomes=outcomes), found, self.until)
        program = program_for(self.batch.scenario_for(np.ones(len(found))))
        self._runner = Runner(self.batch, program)
        self.redraws_walks = bool(walking) and not self._reads_walks(program)
        count = available_cores() if workers is None else as_count(workers, "workers")
        self.swarms = Swarms(program, self.until, count)

    def _reads_walks(self, program: Program) -> bool:
        """Tell whether a walk's step could bear on anything at the instant when it is taken."""
        scope = scope_for_rows(program.scenario, program.targets)
        observed = [scope.value(x) for x in self.stages.expressions[len(self.states) :]]
        is_observed = not set(scope.slots.walk_levels).isdisjoint(in_order(observed))
        return is_observed or program.reads_walks_at_instants

    @property
    def until(self) -> float:
        """The day on which it ends."""
        return float(self.stages.days[-1])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.swarms.close()

    def problems(self, values: Floats) -> dict[int, str]:
        """Say why any rows cannot be run."""
        return self._runner.problems(values[:, : len(self.batch.varied)])

    def ambiguities(self, values: Floats) -> list[str]:
        """Word the ambiguities of the model that hold for any of some rows."""
        return self._shown.ambiguities(values[:, : len(self.batch.varied)])

    def log_likelihoods(self, values: Floats, particles: int, seeds: Integers) -> Floats:
        """Estimate the log-likelihood of each row. The exponential of that is unbiased.

        It is minus infinity where no particle explains a datum, and for a row that cannot be run.
        """
        passes = self.passes(values, particles, seeds)
        return np.concatenate([np.empty(0), *(one.log_likelihoods for one in passes)])

    def passes(
        self, values: Floats, particles: int, seeds: Integers, *, keeps_ancestry: bool = False
    ) -> Iterator[Pass]:
        """Run a filter for each row, in order, and as many side by side as is quickest."""
        rows = max(1, _PARTICLES_SIDE_BY_SIDE // particles)
        for part in [slice(first, first + rows) for first in range(0, len(values), rows)]:
            yield self.run(values[part], particles, seeds[part], keeps_ancestry=keeps_ancestry)

    def run(
        self,
        values: Floats,
        particles: int,
        seeds: Integers,
        *,
        keeps_ancestry: bool = False,
        watch: Callable[[int, Floats, list[Prediction], Integers | None], None] | None = None,
    ) -> Pass:
        """Run a filter for each row, side by side. Seeds are from 0 to 2**63 - 1.

        After each stage, `watch` is given its number, the values that the resampled particles have
        recorded, the predictions that were weighed, and the ancestors that were drawn from those.
        """
        starts, problems = self._runner.starts(values[:, : len(self.batch.varied)])
        seeds, count, swarms = np.array(seeds, dtype=np.int64), len(values) * particles, self.swarms
        seeds[list(problems)] = -1
        swarms.layout.fit_windows(starts)
        self._check_memory(count, keeps_ancestry=keeps_ancestry)
        recorded, spare = np.zeros((2, self.stages.place_count, count))
        swarms.begin(starts, seeds, particles, redraws_walks=self.redraws_walks)
        found = Pass(self.stages, seeds, particles, self.redraws_walks, self._flows)
        spreads = values.T[len(self.batch.varied) :].repeat(particles, axis=1)
        for number, stage in enumerate(self.stages.all):
            swarms.advance(stage.day, recorded, stage.places)
            predictions = [x.prediction(recorded, self.spreads, spreads) for x in stage.data]
            ancestors = None
            if predictions:
                weighings, ancestors = swarms.resample(sum_of_log_densities(predictions))
                found.note(number, weighings, ancestors.copy() if keeps_ancestry else None)
                recorded[: stage.live].take(ancestors, 1, spare[: stage.live], "clip")
                recorded, spare = spare, recorded
            if watch is not None:
                watch(number, recorded, predictions, ancestors)
            if predictions and not weighings["ess"].any():
                return found
        if keeps_ancestry and self.stages.check is not None:
            found.passed = recorded[self.stages.check[1]].copy()
        return found

    def _check_memory(self, count: int, *, keeps_ancestry: bool) -> None:
        words = self.swarms.layout.width + 2 * self.stages.place_count + _WORDS_BESIDE_A_PARTICLE
        words += keeps_ancestry * sum(bool(stage.data) for stage in self.stages.all) // 2
        check_memory(float(count) * words, f"{count:,} particles", "Use fewer.")

    def continued(
        self,
        lineages: Sequence[Lineage],
        until: float,
        interventions: Sequence[Intervention] = (),
        seed: int = 0,
    ) -> Batch:
        """Return a batch whose sample k takes the path of lineage k from day 0, and then goes on.

        Run it with the varied values that each lineage was filtered with. The interventions are
        added where the data end, and from there the draws are those of the seed.
        """
        scenario = self.scenario
        policies, definition = list(scenario.policies), scenario.definition
        for intervention in interventions:
            name = name_for(intervention, definition, {policy.name for policy in policies})
            policies += policies_of(
                intervention, name, len(policies), definition.strata, self.until
            )
        onward = attrs.evolve(scenario, policies=tuple(policies), lineages=(*lineages,), seed=seed)
        return Batch(onward, self.batch.varied, until, Keep.ALL)


def _total(terms: Sequence[Expression]) -> Expression:
    """Add up by halves, so that hundreds of terms do not nest deeply."""
    if (half := len(terms) // 2) == 0:
        return terms[0] if terms else Number(0.0)
    return _total(terms[:half]) + _total(terms[half:])


def _refuse_what_cannot_be_copied(program: Program) -> None:
    if program.scenario.scheme.family == Family.FOREIGN:
        raise ModelError(
            "LSODA keeps a state of its own, which a particle cannot take along. Use ef.Adaptive() "
            "or ef.Stiff()."
        )
    if program.policies.actions.callables:
        raise ModelError(
            "An intervention that calls a Python function needs a simulator of its own, which a "
            "particle has not. Write it with actions, such as ef.Set, ef.Scale and ef.Move."
        )


def sum_of_log_densities(predictions: Sequence[Prediction]) -> Floats:
    """Weigh each particle by some data. One that has no prediction gets NaN."""
    total = total_of(predictions)
    for prediction in predictions:
        # For the sake of a search, our own densities leave a slope where there is no chance.
        mean, series = prediction.mean[:, 0], prediction.series
        density, value = type(series.observation).log_density, series.values[0]
        if value > 0 and density in _POSITIVE_ONLY_IF_THE_MEAN_IS:
            total[mean <= 0] = -np.inf
        if density is Binomial.log_density and value < prediction.further["trials"][0]:
            total[mean >= 1] = -np.inf
    return total
