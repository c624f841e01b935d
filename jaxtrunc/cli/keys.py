"""Secret keys in files. The very same run on the very same file then repeats its release."""

import json
import os
import secrets
from pathlib import Path

from jax import Array

from jaxtrunc.cli.errors import UsageError
from jaxtrunc.privacy.noise.randomness import KEY_BYTES, key_from_bytes

FORMAT, VERSION = "jaxtrunc key", 3
_KEY_BYTES = {1: 16, 2: KEY_BYTES, VERSION: KEY_BYTES}


class Keyring:
    """The key of one run: from `key_file`, or else from the operating system."""

    def __init__(self, save_to: Path | None = None, key_file: Path | None = None) -> None:
        if save_to is not None and key_file is not None:
            raise UsageError("give --save-key or --key-file, not both")
        if save_to is not None and os.path.lexists(save_to):
            raise UsageError(f"{save_to} exists, and a key is never overwritten")
        self.save_to, self.key_file = save_to, key_file
        self._secret = secrets.token_bytes(KEY_BYTES) if key_file is None else _read(key_file)

    @property
    def key(self) -> Array:
        """The JAX key."""
        return key_from_bytes(self._secret)

    def save(self) -> None:
        """Write the key to a new file, which only its owner may read."""
        assert self.save_to is not None
        document = {"format": FORMAT, "version": VERSION, "key": self._secret.hex()}
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with open(os.open(self.save_to, flags, 0o600), "w", encoding="ascii") as stream:
            stream.write(json.dumps(document, indent=2) + "\n")


def _read(path: Path) -> bytes:
    try:
        document = json.loads(path.read_bytes())
        secret = bytes.fromhex(document["key"])
        known = (document["format"], len(secret)) == (FORMAT, _KEY_BYTES[document["version"]])
    except (ValueError, KeyError, TypeError, RecursionError):
        known = False
    if not known:
        raise UsageError(f"{path} is not a key that --save-key wrote in this version or before")
    return secret.ljust(KEY_BYTES, b"\0")
