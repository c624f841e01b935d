"""Peers for `Summary`, in NumPy. They are for comparison, and not for real data."""

from collections.abc import Callable

import numpy as np

from jaxtrunc.privacy.accounting.cost import largest_mu

_GROWTH, _LEVEL = 1.01, 0.99


def unbounded_top(rng: np.random.Generator, x: np.ndarray, epsilon: float) -> float:
    """Durfee (2023): the first of a geometric series whose noisy count passes a noisy threshold."""
    candidates = _GROWTH ** np.arange(3_000) - 1
    counts = np.searchsorted(np.sort(x), candidates, "right")
    noise = rng.exponential(2 / epsilon, 1 + candidates.size)
    passed = counts + noise[1:] >= _LEVEL * len(x) + noise[0]
    return candidates[np.argmax(passed) if passed.any() else -1]


def unbounded_mean(rng: np.random.Generator, x: np.ndarray, epsilon: float) -> float:
    """A third of `epsilon` for each end, and a third for the clipped mean."""
    low, high = -unbounded_top(rng, -x, epsilon / 3), unbounded_top(rng, x, epsilon / 3)
    return np.clip(x, low, high).mean() + rng.laplace(0, 3 * (high - low) / (len(x) * epsilon))


def errors_with_range(
    rng: np.random.Generator, x: np.ndarray, epsilon: float, delta: float
) -> np.ndarray:
    """Of the Gaussian mechanism's means, told each range, on a third of mu^2. They are in sds."""
    ranges, cells = np.nanmax(x, 0) - np.nanmin(x, 0), np.isfinite(x).sum(0)
    sigma = ranges * np.sqrt(3 * x.shape[1]) / (largest_mu(epsilon, delta) * cells)
    return np.abs(rng.normal(0, sigma)) / np.nanstd(x, 0)


def with_exact_range(rng: np.random.Generator, x: np.ndarray, epsilon: float) -> np.ndarray:
    """diffprivlib's means and sds on an even split, and its medians as a third statistic."""
    from diffprivlib import tools

    def each(tool: Callable, parts: int) -> list[float]:
        return [
            tool(
                c,
                epsilon / (parts * x.shape[1]),
                (c.min(), c.max()),
                random_state=rng.integers(2**31).item(),
            )
            for c in x.T
        ]

    return np.array([each(tools.mean, 2), each(tools.std, 2), each(tools.median, 3)])
