"""How likely two codes that are far apart are to have signatures that are close."""

import math

import numpy as np

from nearfar_engine.arrays import Doubles
from nearfar_engine.kernels.jit import kernel

LONGEST_CHAIN = 2000
_NODES, _TERMS = 48, 128


def parity_odds(buckets: int, radius: int, distance: int) -> float:
    """The most that P(odd buckets ≤ radius) can be when `distance` or more bits differ.

    Two walks whose lengths differ by two can be coupled so that they never cross. The probability
    therefore falls along the even and along the odd distances, and the first of each decides.
    """
    tail = chain_tail if distance <= LONGEST_CHAIN else integral_tail
    return max(tail(buckets, radius, distance), tail(buckets, radius, distance + 1))


@kernel
def chain_tail(buckets: int, radius: int, steps: int) -> float:
    """A differing bit evens out an odd bucket with probability odd/buckets, or else makes one."""
    odds = np.zeros(min(steps, buckets) + 3)  # odds[j + 1] is P(j buckets are odd)
    odds[1] = 1.0
    for step in range(1, steps + 1):
        for odd in range(step % 2, min(step, buckets) + 1, 2):
            value = (odds[odd] * (buckets - odd + 1) + odds[odd + 2] * (odd + 1)) / buckets
            odds[odd + 1] = value if value > 1e-290 else 0.0
    total = 0.0
    for odd in range(steps % 2, min(radius, steps, buckets) + 1, 2):
        total += odds[odd + 1]
    return total


def integral_tail(buckets: int, radius: int, steps: int) -> float:
    """The same value in time that does not grow with `steps`, or 1 where it is no tail at all.

    With m buckets and D steps, P(j odd) is C(m, j) D!/m^D times the coefficient of x^D in
    sinh(x)^j cosh(x)^(m − j). Cauchy's integral around the saddle point gives that coefficient.
    """
    if buckets <= 2 or radius >= -buckets / 2 * math.expm1(steps * math.log1p(-2 / buckets)):
        return 1.0
    total = 0.0
    for top in range(radius - (radius - steps) % 2, -1, -2 * _TERMS):
        terms = _point_odds(buckets, np.arange(top, max(top - 2 * _TERMS, -1), -2.0), steps)
        total += terms.sum()
        if terms[-1] <= 1e-9 * total:
            break
    return total


def _point_odds(m: int, odd: Doubles, steps: int) -> Doubles:
    low, high = np.full(len(odd), -20.0), np.full(len(odd), math.log(steps / m + 2))
    for _ in range(40):
        x = np.exp((low + high) / 2)
        beyond = x * (odd / np.tanh(x) + (m - odd) * np.tanh(x)) > steps
        low, high = np.where(beyond, low, np.log(x)), np.where(beyond, np.log(x), high)
    tanh = np.tanh(x)
    variance = steps + x**2 * (1 - tanh**2) * (m - odd - odd / tanh**2)
    # The integrand has period π, and is negligible beyond ten standard deviations.
    half_width = np.minimum(10 / np.sqrt(variance.clip(min=1)), math.pi / 2)
    z = x[:, None] * np.exp(1j * half_width[:, None] * (np.arange(_NODES) + 0.5) / _NODES)
    log_cosh = z + np.log((1 + np.exp(-2 * z)) / 2)
    logs = m * log_cosh + odd[:, None] * np.log(np.tanh(z)) - steps * np.log(z * m)
    ways = [log_choose(m, int(j)) + math.lgamma(steps + 1) for j in odd]
    odds: Doubles = (
        np.exp(logs + np.array(ways)[:, None]).real.mean(axis=1) * half_width * 2 / math.pi
    )
    return odds


def log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def uniform_odds(bits: int, radius: int) -> float:
    """The share of all strings of this length that lie within `radius` of one."""
    if radius >= bits:
        return 1.0
    weights = np.arange(radius, 0, -1)
    first = log_choose(bits, radius) - bits * math.log(2)
    logs = first + np.cumsum(np.log(weights / (bits - weights + 1)))
    return float(math.exp(first) + np.exp(logs).sum())


def counting_odds(
    counters: int, c_mod: int, c_div: int, threshold: int, least_updates: int, most_updates: int
) -> float:
    """A Chernoff bound on P(gap ≤ threshold), for any number of updates in the range.

    With a Poisson number of updates the counters are independent walks on a cycle, which only
    spread with time. Fixing the number costs a factor of at most e√N.
    """
    steps = np.arange(c_mod)
    gaps = np.minimum(steps, c_mod - steps) // c_div * c_div
    slopes, worst = np.geomspace(1e-3 / c_mod, 30, 96), 0.0
    while True:
        decay = least_updates / counters * (np.cos(2 * np.pi * steps / c_mod) - 1)
        spread = np.bincount(gaps // c_div, np.fft.ifft(np.exp(decay)).real.clip(min=1e-16))
        means = np.exp(-np.outer(slopes, c_div * np.arange(len(spread)))) @ spread
        exponent = (counters * np.log(means) + slopes * threshold).min()
        least_updates = min(4 * least_updates, most_updates)
        worst = max(worst, math.exp(min(exponent + 1 + math.log(least_updates) / 2, 0)))
        if least_updates == most_updates or worst == 1:
            return worst
