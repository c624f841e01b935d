"""The algorithms of arXiv 2505.12541, and minibatch DP-SGD, as functions to compose.

All are pure, and work under `jit` and `vmap`. A function that takes `epsilon` and `delta` is
`(epsilon, delta)`-DP by itself. The costs of several calls add up.
docs/paper.md maps the functions to the paper. The names listed here are public, and so are the
fields of their results.
"""

from jaxtrunc.methods.paper.boosting import boost
from jaxtrunc.methods.paper.box import bounding_box
from jaxtrunc.methods.paper.halving import warm_start
from jaxtrunc.methods.paper.preconditioner import precondition
from jaxtrunc.methods.paper.preprocess import preprocess
from jaxtrunc.methods.paper.truncated_sgd import dp_sgd
from jaxtrunc.methods.sgd.loop import sgd_init, sgd_release, sgd_step

__all__ = [
    "boost",
    "bounding_box",
    "dp_sgd",
    "precondition",
    "preprocess",
    "sgd_init",
    "sgd_release",
    "sgd_step",
    "warm_start",
]
