"""Names in the traced program for the few places where private values become public.

They compile to nothing. The data-flow check in the tests follows the rows and the key through a
fit, and lets them reach an output only through these marks.
"""

from jax import Array
from jax.ad_checkpoint import checkpoint_name

NOISE, NOISE_SCALE = "jaxtrunc.noise", "jaxtrunc.noise_scale"
NOISY_ANSWER, SHOWN_BINS = "jaxtrunc.noisy_answer", "jaxtrunc.shown_bins"
PUBLIC_WORDS, BOUND_KEY = "jaxtrunc.public_words", "jaxtrunc.bound_key"


def mark(name: str, value: Array) -> Array:
    """`value` unchanged, tagged with `name` in the jaxpr."""
    return checkpoint_name(value, name)
