"""Which counts of a noisy histogram stand for rows. Counts are in units of their noise."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special


def threshold(sigmas: float, norm: int) -> float:
    """What one count's noise passes as rarely as a Gaussian passes `sigmas`. Norm 1 is Laplace."""
    return sigmas if norm == 2 else max(sigmas, -math.log(2 * special.ndtr(-sigmas)) / 2**0.5)


@functools.cache
def runs(bins: int, lengths: tuple[int, ...]) -> np.ndarray:
    """For each run of neighbouring bins that has one of those `lengths`, which bins it has."""
    places = np.arange(bins)
    ends = [(first, first + length) for length in lengths for first in range(bins + 1 - length)]
    return np.array([(first <= places) & (places < end) for first, end in ends])


def strongest_run(
    z: Array, among: np.ndarray, norm: int, allowed: Array | bool = True
) -> tuple[Array, Array]:
    """The one whose sum stands highest above its noise, and that height, along the last axis."""
    lengths = among.sum(axis=1)
    # One Laplace count passes 4 as often as a Gaussian passes 3. A sum is nearer to a Gaussian.
    heavier = (threshold(4, norm) / 4) ** (1 / lengths)
    heights = jnp.where(allowed, z @ (among.T / (heavier * lengths**0.5)).astype(z.dtype), 0)
    return jnp.asarray(among)[jnp.argmax(heights, axis=-1)], jnp.max(heights, axis=-1)


def joined(seeds: Array, plausible: Array) -> Array:
    """The `seeds`, and the `plausible` bins that reach one with no gap, along the last axis."""
    places, axis = jnp.arange(1, seeds.shape[-1] + 1), seeds.ndim - 1
    gaps = ~plausible & ~seeds

    def follows(places: Array, reverse: bool) -> Array:
        seed, gap = (lax.cummax(places * each, axis, reverse) for each in (seeds, gaps))
        return seed > gap

    return follows(places, False) | follows(places[::-1], True)


def shifted(table: Array, by: int) -> Array:
    """`table[..., i + by]` at `i`, and zero beyond its ends."""
    padded = jnp.pad(table, [(0, 0)] * (table.ndim - 1) + [(abs(by), abs(by))])
    return padded[..., abs(by) + by :][..., : table.shape[-1]]
