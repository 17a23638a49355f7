"""Random numbers.

NumPy's generators cannot be seeded inside compiled code, which a batch must do for every run.
"""

import math

from epiframe.engine.primitives import (
    FloatOrPack,
    Floats,
    floor,
    magnitude,
    root,
    shift_left,
    shift_right,
    wrapping_add,
    wrapping_multiply,
)
from epiframe.engine.records import ZIGGURAT_LAYERS, Random

# SplitMix64's constants, as signed integers.
_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_FIRST_MIX = 0xBF58476D1CE4E5B9 - 2**64
_SECOND_MIX = 0x94D049BB133111EB - 2**64
SMALL_MEAN = 10.0  # below it, inversion; from it on, Hörmann's transformed rejection (1993)
_NEAR_MODE = 15.0
_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)


def seed_stream(random: Random, seed: int, sample: int, replicate: int) -> None:
    """Start the stream that belongs to these three numbers."""
    key = _mix(_mix(_mix(seed) ^ sample) ^ replicate)
    random.a = _mix(key)
    random.b = _mix(random.a)
    random.c = _mix(random.b)
    random.d = _mix(random.c)


def _mix(bits: int) -> int:
    bits = wrapping_add(bits, _GOLDEN)
    bits = wrapping_multiply(bits ^ shift_right(bits, 30), _FIRST_MIX)
    bits = wrapping_multiply(bits ^ shift_right(bits, 27), _SECOND_MIX)
    return bits ^ shift_right(bits, 31)


def _rotate(bits: int, places: int) -> int:
    return shift_left(bits, places) | shift_right(bits, 64 - places)


def _next_bits(random: Random) -> int:
    """Draw 64 bits, by Blackman and Vigna's xoshiro256++."""
    a, b = random.a, random.b
    bits = wrapping_add(_rotate(wrapping_add(a, random.d), 23), a)
    c, d = random.c ^ a, random.d ^ b
    random.a, random.b = a ^ d, b ^ c
    random.c, random.d = c ^ shift_left(b, 17), _rotate(d, 45)
    return bits


def _as_share(bits: int) -> float:
    """Turn the highest 52 bits into a number in the open interval (0, 1)."""
    return (shift_right(bits, 11) | 1) * 2.0**-53


def uniform(random: Random) -> float:
    """Draw from the open interval (0, 1)."""
    return _as_share(_next_bits(random))


def uniform_at(key: int, stream: int, place: int) -> float:
    """Return the uniform draw at a place in a sequence, whatever else has been drawn."""
    return _as_share(_mix(_mix(key ^ stream) ^ place))


def normal_at(key: int, stream: int, place: int) -> float:
    """Return the standard normal draw at a place in a sequence, whatever else has been drawn."""
    bits = _mix(_mix(key ^ stream) ^ place)
    return _normal(_as_share(bits), _as_share(_mix(bits)))


def _normal(radius: float, turn: float) -> float:
    """Turn two uniform draws into a normal one, as Box and Muller do."""
    return math.sqrt(-2.0 * math.log(radius)) * math.cos(math.tau * turn)


def gamma(random: Random, shape: float) -> float:
    """Draw from the gamma distribution of scale 1, as Marsaglia and Tsang do (2000)."""
    boost = 1.0
    if shape < 1.0:
        boost, shape = math.exp(math.log(uniform(random)) / shape), shape + 1.0
    d = shape - 1 / 3
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        radius = uniform(random)
        x = _normal(radius, uniform(random))
        root, height = 1.0 + c * x, uniform(random)
        v, square = root * root * root, x * x
        if v > 0.0 and (
            height < 1.0 - 0.0331 * square * square
            or math.log(height) < 0.5 * square + d * (1.0 - v + math.log(v))
        ):
            return d * v * boost


def exponential(random: Random, edges: Floats) -> float:
    """Draw a waiting time of mean 1, by Marsaglia and Tsang's ziggurat: mostly without a log."""
    bits = _next_bits(random)
    layer = bits & ZIGGURAT_LAYERS - 1
    wait = _as_share(bits) * edges[layer]
    return wait if wait < edges[layer + 1] else _past_the_edge(random, edges, layer, wait)


def _past_the_edge(random: Random, edges: Floats, layer: int, wait: float) -> float:
    if layer == 0:
        return edges[1] - math.log(uniform(random))
    bottom, top = math.exp(-edges[layer]), math.exp(-edges[layer + 1])
    is_under = bottom + uniform(random) * (top - bottom) < math.exp(-wait)
    return wait if is_under else -math.log(uniform(random))  # a fresh draw, by any method


def binomial(random: Random, trials: float, chance: float) -> float:
    """Draw the number of successes."""
    if trials <= 0.0 or not chance > 0.0:
        return 0.0
    return trials if chance >= 1.0 else leavers(random, trials, chance, -math.log1p(-chance))


def leavers(random: Random, people: float, chance: float, hazard: float) -> float:
    """Draw a binomial count, for a caller who also knows the hazard, -log(1 - chance)."""
    if chance > 0.5:
        stays = math.exp(-hazard)
        return people - _rarer(random, people, stays, -math.log1p(-stays))
    return _rarer(random, people, chance, hazard)


def _rarer(random: Random, trials: float, chance: float, hazard: float) -> float:
    if trials * chance >= SMALL_MEAN:
        return _binomial_by_rejection(random, trials, chance)
    return quantile(trials, chance, hazard, uniform(random))


def quantile(trials: float, chance: float, hazard: float, left: float) -> float:
    """Turn a uniform draw into a binomial count, by adding up the masses from 0."""
    if left <= 1.0 - trials * chance:  # a lower bound on the chance of none
        return 0.0
    odds, mass, count = chance / (1.0 - chance), math.exp(-trials * hazard), 0.0
    while left > mass > 0.0 and count < trials:
        left -= mass
        count += 1.0
        mass *= odds * (trials - count + 1.0) / count
    return count


def _binomial_by_rejection(random: Random, trials: float, chance: float) -> float:
    while True:
        u, height = uniform(random) - 0.5, uniform(random)
        if is_accepted(trials, chance, u, height):
            return candidate(trials, chance, u)[0]


def candidate(
    trials: FloatOrPack, chance: FloatOrPack, u: FloatOrPack
) -> tuple[FloatOrPack, FloatOrPack, FloatOrPack]:
    """Turn a draw from -1/2 to 1/2 into a count. Also give the hat, and Hörmann's squeeze."""
    spread = root(trials * chance * (1.0 - chance))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    margin = 0.5 - magnitude(u)
    count = floor((2.0 * a / margin + b) * u + trials * chance + 0.5)
    return count, (2.83 + 5.1 / b) * spread / (a / (margin * margin) + b), 0.92 - 4.2 / b


def is_accepted(trials: float, chance: float, u: float, height: float) -> bool:
    """Tell whether a candidate stands, given a second uniform draw."""
    count, hat, surely_under = candidate(trials, chance, u)
    if (0.5 - abs(u) >= 0.07) & (height <= surely_under):  # one branch to mispredict, and not two
        return True
    return 0.0 <= count <= trials and _is_under_binomial(height * hat, count, trials, chance)


def _is_under_binomial(height: float, count: float, trials: float, chance: float) -> bool:
    """Tell whether a height is below a count's mass, relative to that of the mode."""
    mode, variance = floor((trials + 1.0) * chance), trials * chance * (1.0 - chance)
    distance, level, inverse = abs(count - mode), math.log(height), 1.0 / variance
    # Mostly the normal curve settles it, with Kachitvichyanukul and Schmeiser's bound on its error.
    normal = -0.5 * distance * distance * inverse
    cubic = (distance * (1 / 3) + 0.625) * distance + 1 / 6
    if (
        abs(level - normal) > distance * inverse * (cubic * inverse + 0.5)
        and 2 * distance + 2 < variance
    ):
        return level < normal
    odds = chance / (1.0 - chance)
    if distance <= _NEAR_MODE:
        gains, losses, step = 1.0, 1.0, min(mode, count)
        for _ in range(int(distance)):
            gains, losses, step = gains * odds * (trials - step), losses * (step + 1.0), step + 1.0
        return height * losses <= gains if count > mode else height * gains <= losses
    ways = _log_factorial_ratio(mode, count) + _log_factorial_ratio(trials - mode, trials - count)
    return level <= ways + (count - mode) * math.log(odds)


def poisson(random: Random, mean: float) -> float:
    """Draw a count."""
    if not mean > 0.0:
        return 0.0
    if mean >= SMALL_MEAN:
        return _poisson_by_rejection(random, mean)
    left, mass, count = uniform(random), math.exp(-mean), 0.0
    while left > mass > 0.0:
        left -= mass
        count += 1.0
        mass *= mean / count
    return count


def _poisson_by_rejection(random: Random, mean: float) -> float:
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    surely_under = 0.9277 - 3.6224 / (b - 2.0)
    while True:
        u, height = uniform(random) - 0.5, uniform(random)
        margin = 0.5 - abs(u)
        count = floor((2.0 * a / margin + b) * u + mean + 0.43)
        if margin >= 0.07 and height <= surely_under:
            return count
        if count < 0.0 or (margin < 0.013 and height > margin):
            continue
        hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
        if _is_under_poisson(height * hat, count, mean):
            return count


def _is_under_poisson(height: float, count: float, mean: float) -> bool:
    # Measured from the mean's own term, so that no huge numbers cancel.
    at_mean = -_HALF_LOG_TAU - 0.5 * math.log(mean) - _stirling_remainder(mean)
    mass = at_mean + (count - mean) * math.log(mean) + _log_factorial_ratio(mean, count)
    return math.log(height) <= mass


def _log_factorial_ratio(upper: float, lower: float) -> float:
    """Return log(upper! / lower!), accurately even when both are huge."""
    # Stirling's series is poor for small numbers, so both are first stepped up.
    correction = 1.0
    while min(upper, lower) < SMALL_MEAN:
        upper, lower = upper + 1.0, lower + 1.0
        correction *= lower / upper
    difference = upper - lower
    ratio = (lower + 0.5) * math.log1p(difference / lower) + difference * (math.log(upper) - 1.0)
    ratio += _stirling_remainder(upper) - _stirling_remainder(lower)
    return ratio if correction == 1.0 else ratio + math.log(correction)


def _stirling_remainder(number: float) -> float:
    inverse = 1.0 / number
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


def hypergeometric(random: Random, drawn: float, marked: float, others: float) -> float:
    """Count the marked among some people drawn without replacement.

    Everyone is first picked with the right chance. Too many are then drawn from again, and too few
    are added to from the rest.
    """
    found = 0.0
    while drawn > 0.0 and marked > 0.0 and others > 0.0 and drawn < marked + others:
        if drawn == 1.0:
            return found + (1.0 if uniform(random) * (marked + others) < marked else 0.0)
        chance = drawn / (marked + others)
        some, more = binomial(random, marked, chance), binomial(random, others, chance)
        if some + more > drawn:
            marked, others = some, more
        else:
            found, drawn = found + some, drawn - some - more
            marked, others = marked - some, others - more
    return found + min(drawn, marked)
