"""The one list of the built-in families. It imports none of them, so `--help` need not load JAX."""

import importlib
from typing import Any, NamedTuple


class Entry(NamedTuple):
    """Where a family is defined in this package, and its name for `--family`."""

    module: str
    command: str


# By class name, which is also the name in `jaxtrunc` and in saved releases.
BUILT_IN = {
    "Gaussian": Entry("gaussian", "gaussian"),
    "GaussianMean": Entry("gaussian", "gaussian-mean"),
    "GaussianCovariance": Entry("gaussian", "gaussian-covariance"),
    "Exponential": Entry("positive", "exponential"),
    "Gamma": Entry("positive", "gamma"),
    "Weibull": Entry("positive", "weibull"),
    "LogNormal": Entry("positive", "lognormal"),
    "Beta": Entry("proportions", "beta"),
    "Dirichlet": Entry("proportions", "dirichlet"),
    "Poisson": Entry("counts", "poisson"),
    "ContinuousPoisson": Entry("counts", "continuous-poisson"),
    "Bernoulli": Entry("proportions", "bernoulli"),
    "ContinuousBernoulli": Entry("proportions", "continuous-bernoulli"),
    "Summary": Entry("descriptive", "summary"),
    "Categorical": Entry("descriptive", "categorical"),
    "Counts": Entry("descriptive", "counts"),
    "LinearRegression": Entry("regression", "linear"),
    "LogisticRegression": Entry("regression", "logistic"),
    "PoissonRegression": Entry("regression", "poisson-regression"),
    "NegativeBinomialRegression": Entry("negative_binomial", "negative-binomial"),
    "QuantileRegression": Entry("quantile", "quantile"),
    "KaplanMeier": Entry("time_to_event", "kaplan-meier"),
    "HazardRegression": Entry("time_to_event", "hazard"),
}


def family_class(name: str) -> Any:
    """The class of that name. Raises `KeyError` if it is not in the list."""
    return getattr(importlib.import_module(f"{__package__}.{BUILT_IN[name].module}"), name)
