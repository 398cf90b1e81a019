"""From a signed token to its subject. No other claim leaves this module."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from authlib.oauth2.claims import JWTClaims
from authlib.oidc.core import CodeIDToken
from joserfc import jws
from joserfc.errors import ClaimError, JoseError

from stagewise.errors import Unauthenticated
from stagewise.oidc.provider import Provider, Published
from stagewise.settings import Settings

# Asymmetric only: with `none` or a shared secret, others than the provider could sign.
ALGORITHMS = tuple(family + bits for family in ("RS", "PS", "ES") for bits in ("256", "384", "512"))
LEEWAY_SECONDS = 60

# Providers add header fields of their own, and some a chain of certificates.
_REGISTRY = jws.JWSRegistry(algorithms=ALGORITHMS, strict_check_header=False)
_REGISTRY.max_header_length = 16 * 1024
_MALFORMED = (JoseError, ValueError, TypeError, KeyError, AttributeError, RecursionError)
_FAULTS = {
    "iss": "comes from another issuer",
    "aud": "is meant for another audience",
    "azp": "was issued to another client",
    "exp": "has expired, or has no expiry",
    "nbf": "is not valid yet",
    "iat": "has no time of issue, or one in the future",
    "nonce": "belongs to another sign-in",
    "sub": "names no subject",
}


class BearerTokens:
    """The API's access tokens."""

    def __init__(self, provider: Provider, settings: Settings) -> None:
        self._provider, self._settings = provider, settings
        # Its own threads, so that a provider that hangs holds up no request with a key.
        self._threads = ThreadPoolExecutor(4, "tokens")

    async def subject(self, token: str) -> str:
        return await asyncio.wrap_future(self._threads.submit(self._check, token))

    def _check(self, token: str) -> str:
        claims = _checked(self._provider, token, JWTClaims, self._settings.oidc_audience)
        # Whatever is addressed to the pages' client is an ID token, even if it names the API too.
        if isinstance(claims["aud"], list) and self._settings.oidc_client_id in claims["aud"]:
            raise _refused("is an ID token, and the API takes only access tokens")
        return str(claims["sub"])


def id_token_subject(provider: Provider, token: str, client_id: str, nonce: str) -> str:
    """OpenID Connect Core 1.0, section 3.1.3.7."""
    return str(_checked(provider, token, CodeIDToken, client_id, client_id=client_id, nonce=nonce)["sub"])


def _checked(provider: Provider, token: str, kind: Any, audience: str, **expected: str) -> dict[str, Any]:
    try:
        signed = jws.extract_compact(token.encode(), registry=_REGISTRY)
        header, payload = signed.headers(), json.loads(signed.payload)
        _REGISTRY.check_header(header)
    except _MALFORMED:
        raise _refused("is not a signed JWT") from None
    if not isinstance(payload, dict):
        raise _refused("is not a signed JWT")
    if header["alg"] not in ALGORITHMS:
        raise _refused(f"is not signed with one of {', '.join(ALGORITHMS)}")
    if not (_is_signed(signed, provider.published()) or _is_signed(signed, provider.refetched())):
        raise _refused("is not signed by a key that the provider publishes")
    essential = {"essential": True}
    options = {
        "iss": essential | {"value": provider.issuer},
        "aud": essential | {"value": audience},
        "sub": essential | {"validate": lambda _, subject: len(subject) <= 255 and subject.isprintable()},
        "exp": essential,
    }
    try:
        kind(payload, header, options, expected).validate(leeway=LEEWAY_SECONDS)
    except ClaimError as error:
        raise _refused(_FAULTS.get(error.claim, f"has no valid {error.claim}")) from None
    return payload


def _is_signed(signed: jws.CompactSignature, published: Published) -> bool:
    """Only by a published key: one that the token brings or points to is never used."""
    for key in published.keys:
        with suppress(*_MALFORMED):
            if signed.headers().get("kid") in (None, key.kid) and jws.validate_compact(
                signed, key, registry=_REGISTRY
            ):
                return True
    return False


def _refused(fault: str) -> Unauthenticated:
    return Unauthenticated("invalid-token", f"The token {fault}.")
