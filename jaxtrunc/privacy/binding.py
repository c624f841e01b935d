"""A secret key is bound to its call, so that using it twice gives two independent releases.

Noise comes from a pseudorandom function of the key, the public arguments, the rows, and the
`environment`, since one draw with two roundings is not one release. The very same call repeats its
bits. Any other call gets a key that looks unrelated, unless the digests of two different tables
collide, which has probability below 2^-64.

An ordinary key is left as it is, so that simulations can share random numbers.
"""

import hashlib
import hmac
import math
import secrets
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core import environment
from jaxtrunc._core.checks import is_real
from jaxtrunc._core.compilation import quick_jit
from jaxtrunc._core.devices import unchecked
from jaxtrunc._core.identity import Identity, as_bytes
from jaxtrunc._core.labels import id_of
from jaxtrunc._core.tracing import is_transforming
from jaxtrunc.privacy.input import cells
from jaxtrunc.privacy.input.table import Table
from jaxtrunc.privacy.noise import chacha, hashing, marks
from jaxtrunc.privacy.noise.randomness import gives_exact_noise

T = TypeVar("T")
_PLAIN = {*map(id, (str, type(None), float, int, bool))}  # Hashing a cell's class may raise.
_KEYS = (2, *hashing.KEYS)  # For each array, and for the list of their digests.


class Binding:
    """Takes in the rows of one call, whole or in chunks, and then gives that call's key."""

    def __init__(self, key: Array) -> None:
        self.is_secret = gives_exact_noise(key)
        self._text, self._digests = hashlib.sha256(), list[Any]()
        self._first_pass: dict[int, int] | None = None
        if self.is_secret:
            self._secret = jax.random.key_data(key)
            keys = _derived(self._secret, np.zeros((3, 4), np.uint32))[1]
            self._keys = keys if is_transforming() else np.asarray(keys)

    def read(self, rows: Any) -> Any:
        """Take in a `Table` or an array, and return it. No cell can make this raise."""
        if self.is_secret:
            for label, array in _arrays_in(rows):
                self._note(label)
                self._array(array)
        return rows

    def passed(self, chunks: Iterable[T]) -> Iterator[T]:
        """One pass over a stream. The first is taken in, so the others must have the same rows."""
        sums: dict[int, int] = {}
        for chunk in chunks:
            for place, (_, array) in enumerate(_arrays_in(chunk, True) if self.is_secret else ()):
                sums[place] = zlib.crc32(_bytes_of(array), sums.get(place, 0))
            yield self.read(chunk) if self._first_pass is None else chunk
        if self._first_pass not in (None, sums):
            raise ValueError("x changed its rows between passes")
        self._first_pass = sums

    def key_for(self, key: Array, *public: Any) -> Array:
        """The key for the rows so far and these arguments. An ordinary `key` is returned."""
        if not self.is_secret:
            return key
        identity = Identity()
        # These choose the precision, and so the noise's scale. One draw at two scales is no secret.
        self._note(is_transforming(), jax.config.values["jax_enable_x64"], jax.default_backend())
        if is_transforming() and (process := environment.of_callers_jit()):
            self._note(process)
        try:
            self._note(environment.description(), identity.of(public))
        except Exception:  # What cannot be told from another call is treated as another call.
            self._note(secrets.token_hex())
        for each in identity.traced:
            self._array(each)
        xp = jnp if is_transforming() else np
        digests = xp.concatenate([np.zeros(0, np.uint32), *self._digests])
        text = np.frombuffer(self._text.digest(), "<u4").reshape(2, 4)
        inputs = xp.vstack([text, hashing.digest(self._keys[1], digests)])
        bound = marks.mark(marks.BOUND_KEY, _derived(self._secret, inputs)[0])
        return jax.random.wrap_key_data(bound, impl=chacha.CHACHA20)

    def _note(self, *plain: Any) -> None:
        self._text.update(as_bytes(plain))

    @unchecked()
    def _array(self, x: Any) -> None:
        if x is None:
            self._note(None)
        elif is_real(x.dtype):
            by_column = isinstance(x, np.ndarray) and x.flags.fnc  # Spare it a copy.
            self._note(str(x.dtype), x.shape, isinstance(x, jax.Array), by_column)
            self._digests.append(hashing.digest(self._keys[0], x.T if by_column else x))
        else:
            self._note(x.shape, _as_plain(x.ravel()))


def bound(key: Array, rows: Any, *public: Any) -> Array:
    """The key for one call on `rows` that are all at hand."""
    binding = Binding(key)
    binding.read(rows)
    return binding.key_for(key, *public)


def call_id(key: Array) -> str | None:
    """A public name for the call that a secret `key` is bound to. It reveals nothing of either."""
    if not gives_exact_noise(key):
        return None
    return hmac.new(np.asarray(jax.random.key_data(key)).tobytes(), b"call", "sha256").hexdigest()


def _arrays_in(rows: Any, always_masked: bool = False) -> Iterator[tuple[Any, Any]]:
    """Each array of a `Table`, or `None`, with what it stands for.

    A column has a mask only if a cell is missing, so chunks that must join up are `always_masked`.
    """
    if not isinstance(rows, Table):
        yield None, rows
        return
    for role, columns in rows.columns.items():
        for column in columns:
            own, missing = column.cells, column.missing
            if missing is not None:  # A placeholder may hold anything.
                own = np.where(missing, np.zeros((), own.dtype), own)
            elif always_masked:
                missing = np.zeros(own.shape, bool)
            label = role.value, column.kind.value, ascii(column.name), column.is_array
            yield from ((label, each) for each in (own, missing, column.as_written))


def _bytes_of(x: Any) -> Any:
    """Those of consecutive chunks join up, wherever they are cut."""
    if x is None or is_real(x.dtype):
        return b"" if x is None else np.ravel(x).view(np.uint8)
    return as_bytes(_as_plain(x.ravel()))[len(as_bytes([])) :]


def _as_plain(objects: np.ndarray) -> list:
    """Each cell itself, or else everything that it can be read as."""
    listed = objects.tolist()
    if set(map(id, map(type, listed))) <= _PLAIN:
        return listed
    with cells.quietly():
        texts = [*map(id_of, listed)]
    read = zip(texts, cells.numbers(objects).tolist(), cells.days(objects).tolist(), strict=True)
    return [c if id(type(c)) in _PLAIN else own for c, own in zip(listed, read, strict=True)]


def _derive(secret: Array, inputs: Array) -> tuple[Array, Array]:
    """The key for these `inputs`, and keys for hashing, which depend on the `secret` alone.

    This is the cascade construction: each four words pick a block of ChaCha20, the next key.
    """
    words = chacha.for_binding(secret, chacha.KEY_WORDS + math.prod(_KEYS))

    def link(key: Array, four: Array) -> tuple[Array, None]:
        return chacha.blocks(key, four[:1], four[1:])[0, : chacha.KEY_WORDS], None

    key, _ = lax.scan(link, words[: chacha.KEY_WORDS], inputs)
    return key, words[chacha.KEY_WORDS :].reshape(_KEYS)


_derived = quick_jit(_derive, static_argnums=())
