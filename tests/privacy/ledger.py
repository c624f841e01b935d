"""Record every noise draw of real fits, and add up their cost without the library's accounting."""

import contextlib
from typing import NamedTuple
from unittest import mock

import jax
import mpmath
import numpy as np

from jaxtrunc.privacy.accounting import account
from jaxtrunc.privacy.queries import histogram


class Draw(NamedTuple):
    sensitivity: float
    sigma: float
    noise: np.ndarray  # What was really added, as far as rounding shows it.


class Ledger:
    def __init__(self):
        self.draws, self.thresholds = [], []

    def take(self):
        """The draws and thresholds since the last call, less those answered with zeros."""
        jax.effects_barrier()
        draws, thresholds, self.draws, self.thresholds = self.draws, self.thresholds, [], []
        return [draw for draw in draws if np.isfinite(draw.sigma)], thresholds


@contextlib.contextmanager
def recording():
    """A ledger of the fits within, which share no compiled program with any outside."""
    ledger, perturb, heavy_bins = Ledger(), account.perturb, histogram.heavy_bins

    def note_draw(sensitivity, sigma, exact, value):
        noise = np.asarray(value, float) - np.asarray(exact.high, float) - np.asarray(exact.low)
        ledger.draws.append(Draw(float(sensitivity), float(sigma), noise))

    def spied_perturb(key, requests, costs):
        answers, key = perturb(key, requests, costs)
        for request, answer in zip(requests, answers, strict=True):
            jax.debug.callback(
                note_draw, request.sensitivity, answer.sigma, request.exact, answer.value
            )
        return answers, key

    def spied_heavy_bins(account, labels, share, threshold):
        jax.debug.callback(lambda sigmas: ledger.thresholds.append(float(sigmas)), threshold)
        return heavy_bins(account, labels, share, threshold)

    with (
        mock.patch.object(account, "perturb", spied_perturb),
        mock.patch.object(histogram, "heavy_bins", spied_heavy_bins),
    ):
        jax.clear_caches()
        yield ledger
    jax.clear_caches()


def total_mu(draws):
    return mpmath.sqrt(mpmath.fsum((mpmath.mpf(d.sensitivity) / d.sigma) ** 2 for d in draws))


def threshold_risk(thresholds):
    return mpmath.fsum(mpmath.ncdf(-sigmas) for sigmas in thresholds)


def delta_spent(draws, thresholds, epsilon):
    """By the exact Gaussian curve, with the chance that a threshold shows a lone row."""
    with mpmath.workdps(50):
        mu, risk = total_mu(draws), threshold_risk(thresholds)
        epsilon += mpmath.log1p(-risk)
        a = mu / 2 - epsilon / mu
        return float(mpmath.ncdf(a) - mpmath.exp(epsilon) * mpmath.ncdf(a - mu) + risk)


def standardized(draws):
    """All the noise that was added, in units of what was declared."""
    return np.concatenate([draw.noise.ravel() / draw.sigma for draw in draws])
