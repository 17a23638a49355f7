"""R-hat and the effective sample size, on split chains and ranks, as in Vehtari et al. (2021)."""

import numpy as np
from scipy import fft, special

from epiframe.engine.evaluation import Floats

_FEWEST_DRAWS = 8


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """Return each unknown's R-hat and bulk effective sample size, from draws by chain and draw."""
    r_hats, sizes = np.full((2, draws.shape[2]), np.nan)
    if (half := draws.shape[1] // 2) < _FEWEST_DRAWS // 2:
        return r_hats, sizes
    count = 2 * half * len(draws)
    # The normal score of each rank and half rank, as ties share their mean.
    scores = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    with np.errstate(all="ignore"):
        for place in range(draws.shape[2]):
            split = np.vstack([draws[:, :half, place], draws[:, -half:, place]])
            bulk, folded = _scored(split, scores), _scored(np.abs(split - np.median(split)), scores)
            r_hats[place], sizes[place] = max(_r_hat(bulk), _r_hat(folded)), _effective_size(bulk)
    return r_hats, sizes


def _scored(chains: Floats, scores: Floats) -> Floats:
    _, places, counts = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    return np.asarray(scores[2 * counts.cumsum() - counts - 1][places].reshape(chains.shape))


def _r_hat(chains: Floats) -> float:
    length, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    return float(np.sqrt((length - 1) / length + chains.mean(axis=1).var(ddof=1) / within))


def _effective_size(chains: Floats) -> float:
    """Add up the autocorrelations by Geyer's initial monotone sequence."""
    length, means = chains.shape[1], chains.mean(axis=1, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(chains - means, padded)) ** 2).mean(axis=0)
    covariances = fft.irfft(power, padded)[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(ddof=1))
    correlations[0] = 1
    pairs = correlations[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    used = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    last = correlations[2 * used]
    last = last if pairs[used] >= 0 else max(last, 0)
    time = -1 + 2 * np.minimum.accumulate(pairs[:used]).sum() + last
    return float(chains.size / np.maximum(time, 1 / np.log10(chains.size)))
