"""Bayesian inference: from a model, data and priors to a posterior."""

import functools
from collections.abc import Hashable, Mapping
from typing import Unpack

import numpy as np
import pandas as pd

from epiframe.batches.progress import progress_bar
from epiframe.batches.runner import warn_once_of
from epiframe.batches.varied import as_count
from epiframe.engine.evaluation import Floats
from epiframe.errors import FitWarning, ModelError, warn
from epiframe.hints import Distribution, Keyed, Whole
from epiframe.inference import checks
from epiframe.inference.emulator import Emulator
from epiframe.inference.observation import Observation
from epiframe.inference.posterior import Given, Posterior
from epiframe.inference.predictor import Predictor
from epiframe.inference.problem import problem_of
from epiframe.inference.sampling.sampler import Chains, Effort, Sampler
from epiframe.inference.sampling.target import PRIOR, Target
from epiframe.inference.searching.diagnostics import misfit_at
from epiframe.inference.threads import Workers
from epiframe.inference.unknowns import Unknowns
from epiframe.limits import check_memory
from epiframe.model import Model
from epiframe.modeling.parts import Reference
from epiframe.simulation.options import SearchOptions, as_seed

# The default budget, for each unknown and each 1,000 samples: compiled, and through Python.
_RUNS, _SLOW_RUNS = 400_000, 15_000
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

    Parameters
    ----------
    model, data, observe
        As for `fit`. The steps of any `RandomWalk` are estimated.
    priors : dict
        For each unknown, a SciPy distribution, which is cut to its bounds, or ``(low, high)``,
        which is uniform. A `dispersion` or `sd` left as None has a weak prior unless given one.
    samples : int
        The effective draws wanted.
    particles : int, optional
        For a stochastic solver, which is not yet supported.
    evaluations : int, optional
        The most runs that sampling may make. By default, 400,000 for each unknown.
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
    if problem.scenario.scheme.is_stochastic or particles is not None:
        raise ModelError(
            "infer needs a deterministic solver, and so takes no particles. Infer with the default "
            "solver, then run post.draws() stochastically."
        )
    unknowns = Unknowns(problem, priors)
    if not unknowns.size:
        raise ModelError("There is nothing to infer. Give priors, as {'beta': (0, 2)}.")
    check_memory(_COPIES * samples * unknowns.size, "These samples", "Ask for fewer.")
    check_memory(_COPIES * unknowns.size**2, "So many unknowns", "Let walks step less often.")
    predictor = problem.predictor(unknowns.varied)
    is_slow = not predictor.runner.is_compiled
    budget = int(
        (_SLOW_RUNS if is_slow else _RUNS) * max(unknowns.size, 3) * max(samples / 1000, 1)
    )
    budget = budget if evaluations is None else as_count(evaluations, "evaluations")
    with Workers(predictor, workers) as threads:
        target = Target(unknowns, threads.log_likelihoods, budget)
        if unknowns.charts:
            emulate = functools.partial(Emulator, unknowns, threads)
            target.guiding = emulate, Emulator.runs_needed(unknowns.size)
        sampler = Sampler(
            target, Effort.of(unknowns.size, budget, is_slow=is_slow), samples, random
        )
        sampler.population.draw_from_prior()
        failed_among_priors, drawn = target.failures, sampler.population.points[:, :PRIOR]
        checks.refuse_impossible(predictor, target, len(drawn))
        checks.refuse_unreachable(threads, unknowns.values(drawn))
        chains = _sampled(sampler, progress)
    warnings = [
        *checks.about_sampling(chains, unknowns, samples),
        *checks.about_failures(predictor, target, failed_among_priors),
    ]
    if chains.temperature == 1:
        warnings += [*checks.about_priors(chains, unknowns), _misfit(predictor, chains)]
    for warning in filter(None, warnings):
        warn(warning, FitWarning)
    given = Given(model, data.copy(), dict(observe.items()), {**simulator_options})
    return Posterior(given, predictor, unknowns.names, chains)


def _sampled(sampler: Sampler, progress: bool | None) -> Chains:
    """Run a sampler, with a bar whose end is its latest guess at the runs that it needs."""
    target = sampler.target
    with progress_bar(0, progress) as bar:

        def show(needed: int | None, stage: str) -> None:
            if hasattr(bar, "total"):
                bar.total = needed and min(max(needed, target.evaluations), target.budget)
                bar.set_description_str(stage, refresh=False)
                bar.update(target.evaluations - bar.n)

        sampler.on_progress = show
        chains = sampler.run()
        show(target.evaluations, "Sampled")
    return chains


def _misfit(predictor: Predictor, chains: Chains) -> str:
    """Check the best draw against the noise, and warn of what is ambiguous in the model there."""
    best: Floats = chains.values.reshape(-1, chains.values.shape[2])[chains.log_densities.argmax()]
    warn_once_of(predictor.runner.ambiguities(best[None, : predictor.varied_count]), set())
    return misfit_at(predictor, best, "the posterior's plot()")
