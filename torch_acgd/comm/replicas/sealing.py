"""The keys that `TORCH_ACGD_SECRET` gives. `cryptography` derives them with scrypt and HKDF, and seals with AES-GCM."""

import base64
import json
import os
from typing import Any

VARIABLE = "TORCH_ACGD_SECRET"
PROTOCOL = b"torch-acgd replicas 3"  # releases with another protocol get other keys
NONCE_BYTES, TAG_BYTES = 12, 16
_SHORTEST = 16
_HOW_TO_MAKE_ONE = (
    'Make one with python -c "import secrets; print(secrets.token_hex())", and set the variable to it on all replicas '
    "of the run."
)


class Keys:
    """Without a secret they are public, which is accepted only if the Lighthouse is `on_loopback`."""

    def __init__(self, on_loopback: bool) -> None:
        from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

        self.are_secret, secret = VARIABLE in os.environ, os.environ.get(VARIABLE, "").strip()
        if self.are_secret and len(secret) < _SHORTEST:
            raise ValueError(
                f"{VARIABLE} is too short: it has {len(secret)} characters, and needs {_SHORTEST}. {_HOW_TO_MAKE_ONE}"
            )
        if not (self.are_secret or on_loopback):
            raise ValueError(
                f"A Lighthouse that is not on loopback needs a secret in {VARIABLE}, or else anyone who reaches it "
                f"could take or replace the model. {_HOW_TO_MAKE_ONE}"
            )
        self._master = Scrypt(PROTOCOL, 32, n=2**14, r=8, p=1).derive(os.fsencode(secret))
        self._statements = self.cipher("statements")

    def cipher(self, purpose: str) -> Any:
        """Each purpose has a key of its own. The caller must never use a nonce twice with it."""
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        return AESGCM(HKDF(SHA256(), 32, None, purpose.encode()).derive(self._master))

    def seal(self, statement: object, sender: str) -> str:
        nonce = os.urandom(NONCE_BYTES)
        sealed = self._statements.encrypt(nonce, json.dumps(statement).encode(), sender.encode())
        return base64.b64encode(nonce + sealed).decode()

    def open(self, text: Any, sender: str) -> Any:
        """None unless this sender has sealed it with the same secret."""
        from cryptography.exceptions import InvalidTag

        try:
            sealed = base64.b64decode(text)
            return json.loads(
                self._statements.decrypt(sealed[:NONCE_BYTES], sealed[NONCE_BYTES:], sender.encode())
            )
        except (InvalidTag, TypeError, ValueError):
            return None
