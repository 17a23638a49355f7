"""What a user must be told before a posterior is sampled, and before trusting it."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from epiframe.batches.runner import Runner
from epiframe.engine.evaluation import Floats
from epiframe.errors import DataError, SimulationError, listing
from epiframe.inference.observations import Binomial
from epiframe.inference.predictor import Predictor
from epiframe.inference.priors import Prior
from epiframe.inference.sampling.sampler import MOST_R_HAT, Chains, Ending
from epiframe.inference.sampling.target import Target
from epiframe.inference.threads import Workers
from epiframe.inference.unknowns import Unknowns

_NOBODY = 1e-90
_CONFLICT = 3.5  # standard deviations of what the prior expects the posterior's mean to be
_LEAST_LEARNT = 0.05  # below which that is lost in the sampling error
_MOST_NAMED = 5
_COLLAPSED = 1e-4  # of the data's own sd
_STICKY = 1.7  # the sd of a log-likelihood, from which chains stick for longer than R-hat can tell
_FEW_FAILURES = 1e-3  # the share of runs that may fail unremarked, as far tails are tried


def refuse_impossible(predictor: Predictor, target: Target, count: int) -> None:
    """Raise an error if none of some draws from the prior gave the data a likelihood."""
    if count:
        return
    values = target.space.values(target.space.draw(1, np.random.default_rng(0)))[0]
    is_failure = target.failures == target.evaluations
    raise (SimulationError if is_failure else DataError)(
        f"None of {target.evaluations:,} draws from the priors can explain the data. In one: "
        f"{predictor.explain_failure(values)} Check the data, the priors and the start."
    )


def refuse_unreachable(workers: Workers, values: Floats) -> None:
    """Raise an error for a count where no run has anyone, or one far above the population."""
    predictor, runner = workers.predictor, workers.predictor.runner
    output = runner.run(values[:8, : predictor.varied_count])
    people = output.table[: runner.program.layout.people, output.rows == len(runner.days)].sum(
        axis=0
    )
    is_closed = people.size > 1 and np.ptp(people) < 1e-6 * people.max()

    def highest(chunk: Floats, own: Runner) -> list[Floats]:
        return [x.mean.max(axis=0) for x in predictor.predictions(chunk, own)]

    for series, *highs in zip(predictor.series, *workers.map(highest, values), strict=True):
        observation, most = series.observation, np.max(highs, axis=0)
        if not observation._is_for_counts:
            continue
        # A few stochastic runs may all have nobody by chance.
        is_nobody = (series.values > 0) & (most < _NOBODY) & (not runner.program.is_stochastic)
        is_crowd = series.values > np.maximum(2 * most, people.max() if is_closed else np.inf) + 50
        for is_wrong, reason in (
            (is_nobody, "the model has nobody there. Start earlier, or estimate who is there"),
            (
                is_crowd & (not isinstance(observation, Binomial)),
                f"the model holds {people.max(initial=0):,.0f} people. Check its initial values",
            ),
        ):
            if is_wrong.any():
                place = int(is_wrong.argmax())
                raise DataError(
                    "No draw from the priors can explain the data: "
                    f"{predictor.datum(series, place)}, but {reason}, or set that datum to NaN."
                )


def about_sampling(chains: Chains, unknowns: Unknowns, samples: int) -> Iterator[str]:
    """Say why a posterior has not converged, if it has not."""
    if chains.ending in (Ending.CONVERGED, Ending.NOISE):
        return
    count, is_spent = chains.evaluations, chains.ending == Ending.BUDGET
    cause = (
        f"The budget ran out after {count:,} evaluations"
        if is_spent
        else "Sampling was interrupted"
    )
    names, r_hats, sizes = np.array(unknowns.names), chains.r_hats, chains.effective_sizes
    advice = "Allow more evaluations." if is_spent else "Run it again, to the end."
    if chains.temperature < 1:
        state = (
            f"The data had been given only {chains.temperature:.2g} of their weight, so the "
            "samples lie between the prior and the posterior: do not use them."
        )
    elif len(chains.values) == 1:
        state = "The chains had hardly begun, so the samples are rough and cannot be checked."
    elif not (r_hats < MOST_R_HAT).all():
        worst = [
            k for k in np.argsort(-np.nan_to_num(r_hats, nan=np.inf)) if not r_hats[k] < MOST_R_HAT
        ]
        named = listing(f"{names[k]} {r_hats[k]:.3f}" for k in worst[:_MOST_NAMED])
        state = f"The chains disagree: R-hat should be under {MOST_R_HAT}, and is for {named}."
        advice += (
            " If that does not help, look at plot_pairs() for separate modes or a long ridge, and "
            "narrow those priors or fix an unknown."
        )
    else:
        state = f"{names[sizes.argmin()]} has {sizes.min():.0f} effective draws, not {samples:,}."
    yield f"{cause}, and the posterior has not converged. {state} {advice}"


def about_noise(chains: Chains, noise: float, particles: int, *, is_given: bool) -> Iterator[str]:
    """Say that a filter is too noisy. `noise` is the sd of its log-likelihood, as tempered."""
    sd = noise / max(chains.temperature, 1e-9)
    if chains.ending == Ending.NOISE:
        state = "No chain would move, so sampling was given up: do not use the samples."
    elif noise > _STICKY and chains.temperature == 1:
        state = "Chains stick where an estimate was lucky, and may miss the posterior's tails."
    else:
        return
    more = "Leave particles out, to have it chosen" if is_given else "Give more particles"
    yield (
        f"The particle filter is too noisy: with {particles:,} particles, the sd of its "
        f"log-likelihood is {sd:.1f} or more, and should be about 1. {state} {more}. If that does "
        "not help, the model can hardly produce the data: look for outliers, allow more noise in "
        "the observation (ef.NegativeBinomial) or the model (Infection(noise=...)), or for a large "
        "outbreak use a deterministic solver."
    )


def about_spreads(chains: Chains, predictor: Predictor) -> Iterator[str]:
    """Name each sd that has collapsed, as whole people can meet whole data exactly."""
    medians = np.median(chains.values, axis=(0, 1))[predictor.varied_count :]
    for spread, median in zip(predictor.spreads, medians, strict=True):
        if spread.role == "sd" and median < _COLLAPSED * spread.size:
            yield (
                f"{spread.name!r} has fallen to nothing: a stochastic run can meet these data "
                "exactly, and then a density has no limit, so log_evidence means nothing. Observe "
                "counts with ef.Poisson or ef.NegativeBinomial, or give the sd a value."
            )


def about_failures(predictor: Predictor, target: Target, among_priors: int) -> Iterator[str]:
    """Report the runs that failed."""
    if target.failed is not None and (
        among_priors or target.failures > _FEW_FAILURES * target.evaluations
    ):
        yield (
            f"{target.failures:,} of {target.evaluations:,} runs failed, and count as having no "
            f"likelihood. In the first: {predictor.explain_failure(target.failed)} If such values "
            "make no sense, give the parameter bounds or narrow its prior. If they do, the "
            "posterior wrongly leaves them out."
        )


def about_priors(chains: Chains, unknowns: Unknowns) -> Iterator[str]:
    """Name each prior that the data contradict."""
    values = chains.values.reshape(-1, unknowns.size)
    values = values[:: max(len(values) // 2000, 1)]
    for name in unknowns.given:
        prior, own = unknowns.priors[name], values[:, unknowns.names.index(name)]
        shares = np.clip(prior.shares(own), 1e-16, 1 - 1e-16)
        if (end := _pressed_end(prior, shares)) is not None:
            yield (
                f"The data may contradict the prior of {name!r}: the posterior is piled up against "
                f"its end at {end:.6g}. Widen it, unless that is a true limit."
            )
        elif prior.distribution is not None and _is_far(special.ndtri(shares)):
            low, high = prior.quantiles(np.array([0.025, 0.975]))
            yield (
                f"The data contradict the prior of {name!r}: 95% of it is from {low:.4g} to "
                f"{high:.4g}, and they have pulled the median to {np.median(own):.4g}. The "
                "posterior is a compromise that may suit neither. Widen the prior, or check the "
                "model and its units."
            )


def _is_far(scores: Floats) -> bool:
    """Judge a posterior on the scale where its prior is standard normal.

    If the prior is right, the posterior's mean varies by as much as its variance has fallen.
    """
    return bool(abs(scores.mean()) > _CONFLICT * np.sqrt(max(1 - scores.var(), _LEAST_LEARNT)))


def _pressed_end(prior: Prior, shares: Floats) -> float | None:
    """Find an end of the prior, not a bound, from which the posterior falls steeply away."""
    for end, gaps in ((prior.low, shares), (prior.high, 1 - shares)):
        near, far = np.quantile(gaps, [0.1, 0.9])
        # Their ratio is 0.046 for an exponential, and 0.076 if the likelihood peaks at the end.
        if np.isfinite(end) and end not in (*prior.bounds, 0) and near < 0.06 * far and far < 0.4:
            return end
    return None
