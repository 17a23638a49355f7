"""Bayesian inference: from a model, data and priors to a posterior."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, Unpack

import attrs
import numpy as np
import pandas as pd

from epiframe.batches.progress import progress_bar
from epiframe.batches.runner import warn_of_overdraw, warn_once_of
from epiframe.batches.varied import as_count
from epiframe.engine.evaluation import Floats
from epiframe.errors import FitWarning, ModelError, warn
from epiframe.hints import Distribution, Keyed, Whole
from epiframe.inference import checks
from epiframe.inference.emulator import Emulator
from epiframe.inference.filtering.diagnostics import about_losses, refuse_extinct
from epiframe.inference.filtering.estimator import Estimator, Filters
from epiframe.inference.filtering.filter import Filter
from epiframe.inference.forecasting.scenarios import cuts_steps
from epiframe.inference.observation import Observation
from epiframe.inference.posterior import Given, Posterior
from epiframe.inference.predictor import Predictor
from epiframe.inference.problem import problem_of
from epiframe.inference.sampling.noisy import NoisySampler
from epiframe.inference.sampling.sampler import Chains, Effort, Ending, Sampler
from epiframe.inference.sampling.target import PRIOR, Target
from epiframe.inference.searching.diagnostics import misfit_at
from epiframe.inference.threads import Workers
from epiframe.inference.unknowns import Unknowns
from epiframe.limits import check_memory
from epiframe.model import Model
from epiframe.modeling.parts import Reference
from epiframe.quiet import quietly
from epiframe.simulation.options import SearchOptions, as_seed

# The default budget, for each unknown and each 1,000 samples: compiled, through Python, filtered.
_RUNS, _SLOW_RUNS, _FILTERS = 400_000, 15_000, 50_000
_PARTICLES = (40, 5000)  # the first and the most, unless they are given
_EXAMINED = 16  # draws from the priors, among which one is chosen to show why none will do
_COPIES = 50  # of each sample: chains keep up to 16 draws for it, and are stacked and converted


def infer(  # noqa: PLR0913
    model: Model,
    data: pd.DataFrame | pd.Series,
    observe: Keyed[Hashable, Observation],
    priors: "Keyed[Reference, Distribution]",
    *,
    samples: int = 1000,
    particles: int | None = None,
    evaluations: int | None = None,
    seed: Whole | None = 0,
    workers: int | None = None,
    progress: bool | None = None,
    **simulator_options: Unpack[SearchOptions],
) -> Posterior:
    """Sample the posterior of a model's unknowns, given some data.

    It goes on until every unknown has `samples` effective draws and an R-hat under 1.01. It warns
    if the budget ends first, if the data contradict a prior, and if runs fail. After Ctrl-C it
    returns what there is.

    With a stochastic solver it runs particle MCMC, and warns too if the filter is too noisy.

    Parameters
    ----------
    model, data, observe
        As for `fit`. The steps of any `RandomWalk` are estimated, or under a stochastic solver
        belong to each particle.
    priors : dict
        For each unknown, a SciPy distribution, which is cut to its bounds, or ``(low, high)``,
        which is uniform. A `dispersion` or `sd` left as None has a weak prior unless given one.
    samples : int
        The effective draws wanted.
    particles : int, optional
        In each filter, under a stochastic solver. By default as many as are needed, up to 5,000.
    evaluations : int, optional
        The most runs or filters. By default 400,000 runs for each unknown, or 50,000 filters.
    seed : int
        The same seed gives the same posterior on any number of workers.
    workers : int, optional
        Threads. By default, one for each core.
    progress : bool, optional
        By default there is a bar only for long work in a terminal or a notebook.
    **simulator_options
        As for `Simulator`. `start` is by default where the data begin.

    Examples
    --------
    >>> import pandas as pd
    >>> from scipy import stats
    >>> import epiframe as ef
    >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
    >>> priors = {"beta": stats.lognorm(0.5, scale=0.4)}
    >>> post = ef.infer(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, priors)
    >>> post.summary().loc["beta", ["low", "high"]].round(2).tolist()
    [0.47, 0.52]
    """
    if not isinstance(priors, Mapping):
        raise ModelError(
            "priors gives a distribution or a range for each name, as {'beta': (0, 2)}."
        )
    samples, random = as_count(samples, "samples"), np.random.default_rng(as_seed(seed, draw=False))
    problem = problem_of(model, data, observe, priors, simulator_options)
    is_stochastic = problem.scenario.scheme.is_stochastic
    if particles is not None and not is_stochastic:
        raise ModelError(
            "A deterministic solver has an exact likelihood, and takes no particles. Leave them "
            "out, or give solver=ef.ChainBinomial(dt) or ef.Gillespie()."
        )
    unknowns = Unknowns(problem, priors)
    if not unknowns.size:
        raise ModelError("There is nothing to infer. Give priors, as {'beta': (0, 2)}.")
    check_memory(_COPIES * samples * unknowns.size, "These samples", "Ask for fewer.")
    check_memory(_COPIES * unknowns.size**2, "So many unknowns", "Let walks step less often.")
    predictor = problem.predictor(unknowns.varied)
    is_slow = is_stochastic or not predictor.runner.is_compiled
    each = _FILTERS if is_stochastic else _SLOW_RUNS if is_slow else _RUNS
    budget = int(each * max(unknowns.size, 3) * max(samples / 1000, 1))
    budget = budget if evaluations is None else as_count(evaluations, "evaluations")
    effort = Effort.of(unknowns.size, budget, is_slow=is_slow)
    job = _Job(predictor, unknowns, budget, effort, samples, random, workers, progress)
    if is_stochastic:
        with Filter(problem, unknowns.varied, workers) as own:
            chains, filters, warnings = _by_filters(job, own, particles)
    else:
        (chains, warnings), filters = _by_runs(job), None
    if _is_reached(chains):
        warnings += checks.about_priors(chains, unknowns)
    for warning in filter(None, [*checks.about_sampling(chains, unknowns, samples), *warnings]):
        warn(warning, FitWarning)
    given = Given(model, data.copy(), dict(observe.items()), {**simulator_options})
    return Posterior(given, predictor, unknowns.names, chains, filters)


@attrs.frozen(eq=False)
class _Job:
    """What is to be sampled, and how."""

    predictor: Predictor
    unknowns: Unknowns
    budget: int
    effort: Effort
    samples: int
    random: np.random.Generator
    workers: int | None
    progress: bool | None


def _by_runs(job: _Job) -> tuple[Chains, list[str]]:
    """Sample with the exact likelihood of a deterministic run. Add what there is to warn of."""
    predictor, unknowns = job.predictor, job.unknowns
    with Workers(predictor, job.workers) as threads, progress_bar(0, job.progress) as bar:
        target = Target(unknowns, threads.log_likelihoods, job.budget)
        if unknowns.charts:
            emulate = functools.partial(Emulator, unknowns, threads)
            target.guiding = emulate, Emulator.runs_needed(unknowns.size)
        sampler = Sampler(target, job.effort, job.samples, job.random)
        sampler.population.draw_from_prior()
        chains, warnings = _sampled(sampler, threads, bar)
    if _is_reached(chains):
        warnings.append(_misfit(predictor, chains.best))
    return chains, warnings


def _by_filters(job: _Job, own: Filter, particles: int | None) -> tuple[Chains, Filters, list[str]]:
    """Sample by particle MCMC. Add the filters behind the draws, and what there is to warn of."""
    predictor, unknowns = job.predictor, job.unknowns
    if cuts_steps(own.swarms.program) and not cuts_steps(predictor.shown.program()):
        raise ModelError(
            "Observing recent() or rt ends a step at every midnight, so the model would be fitted "
            "with other steps than it is run with. Give the solver a dt that divides a day."
        )
    first, most = _PARTICLES if particles is None else [as_count(particles, "particles")] * 2
    estimator = Estimator(own, Filters(first, int(job.random.integers(2**63))))
    target = Target(unknowns, estimator.log_likelihoods, job.budget)
    sampler = NoisySampler(
        target, job.effort, job.samples, job.random, estimates=estimator, most=most
    )
    with Workers(predictor, 1) as threads, progress_bar(0, job.progress, "filter") as bar:
        estimator.on_progress = bar.update
        sampler.population.draw_from_prior()
        if not len(sampler.population.points):
            some = unknowns.values(unknowns.draw(_EXAMINED, job.random))
            refuse_extinct(estimator, some, target.evaluations)
        chains, warnings = _sampled(sampler, threads, bar)
    filters, is_given = estimator.filters, particles is not None
    warnings += checks.about_noise(chains, sampler.noise, filters.particles, is_given=is_given)
    warnings += about_losses(estimator, target.evaluations)
    warn_once_of(own.swarms.ambiguities(), set())
    warn_of_overdraw(own.swarms.overdraw)
    if _is_reached(chains):
        (best,), retracing = filters.retraced(own, predictor.shown, chains.best[None], 0)
        with quietly():
            along = Predictor(retracing, predictor.series)
        warnings += [_misfit(along, best), *checks.about_spreads(chains, predictor)]
    return chains, filters, warnings


def _sampled(sampler: Sampler, threads: Workers, bar: Any) -> tuple[Chains, list[str]]:
    """Check the draws from the prior, and go on from them. Add any warning of failures.

    The bar's end is the sampler's latest guess at the evaluations that it needs.
    """
    target, predictor = sampler.target, threads.predictor
    failed_among_priors, drawn = target.failures, sampler.population.points[:, :PRIOR]
    checks.refuse_impossible(predictor, target, len(drawn))
    checks.refuse_unreachable(threads, target.space.values(drawn))

    def show(needed: int | None, stage: str) -> None:
        if hasattr(bar, "total"):
            bar.total = needed and min(max(needed, target.evaluations), target.budget)
            bar.set_description_str(stage, refresh=False)
            bar.update(target.evaluations - bar.n)

    sampler.on_progress = show
    chains = sampler.run()
    show(target.evaluations, "Sampled")
    return chains, [*checks.about_failures(predictor, target, failed_among_priors)]


def _is_reached(chains: Chains) -> bool:
    """Tell whether the samples are of the posterior, however roughly."""
    return chains.temperature == 1 and chains.ending != Ending.NOISE


def _misfit(predictor: Predictor, best: Floats) -> str:
    """Check the best draw against the noise, and warn of what is ambiguous in the model there."""
    warn_once_of(predictor.runner.ambiguities(best[None, : predictor.varied_count]), set())
    return misfit_at(predictor, best, "the posterior's plot()")
