"""The one primitive that the specification needs and Fulu lacks."""

from Crypto.Signature import eddsa


def ed25519_verify(key: bytes, message: bytes, signature: bytes) -> bool:
    try:
        verifier = eddsa.new(eddsa.import_public_key(bytes(key)), "rfc8032")
        verifier.verify(bytes(message), bytes(signature))
    except ValueError:
        return False
    return True
