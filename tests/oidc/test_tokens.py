"""Each token here differs from a good one in one thing."""

import base64
import hmac
import json
import time

import pytest
from joserfc.jwk import ECKey

from tests.support.provider import AUDIENCE, grant, rsa_key, signed
from tests.support.service import Service, ok, refused


def use(service, token):
    return service.client(token).get("/v1/trials")


def fault(service, token):
    return refused(use(service, token), 401, "invalid-token")["detail"]


def segment(value):
    content = value if isinstance(value, bytes) else json.dumps(value).encode()
    return base64.urlsafe_b64encode(content).decode().rstrip("=")


def test_each_claim_is_checked(api, provider):
    now = int(time.time())
    ok(use(api, provider.token()))
    for change, words in [
        ({"iss": provider.issuer + "/"}, "another issuer"),
        ({"iss": [provider.issuer]}, "another issuer"),
        ({"iss": None}, "another issuer"),
        ({"aud": "another-api"}, "another audience"),
        ({"aud": f"{AUDIENCE}-test"}, "another audience"),
        ({"aud": ["another-api"]}, "another audience"),
        ({"aud": []}, "another audience"),
        ({"aud": None}, "another audience"),
        ({"exp": now - 61}, "expired"),
        ({"exp": None}, "no expiry"),
        ({"exp": float("nan")}, "no expiry"),
        ({"exp": str(now + 3600)}, "no expiry"),
        ({"nbf": now + 600}, "not valid yet"),
        ({"iat": now + 600}, "in the future"),
        *(({"sub": subject}, "no subject") for subject in (None, "", 7, ["chair"], "chair\0", "c" * 256)),
    ]:
        assert words in fault(api, provider.token(**change)), change


def test_what_providers_commonly_send_is_taken(api, provider):
    now, curve = int(time.time()), ECKey.generate_key("P-256", {"kid": "curve"})
    provider.keys += [{"kty": "unheard-of"}, {"kty": "RSA"}, curve]
    for token in (
        provider.token(aud=["another-api", AUDIENCE], azp="the-edc"),
        provider.token(nbf=now + 30, iat=now + 30),
        provider.token(iat=None),
        signed(provider.claims(), provider.keys[0], alg="PS256"),
        signed(provider.claims(), provider.keys[0], kid=None),
        signed(provider.claims(), provider.keys[0], typ="at+jwt", vendor="its own", x5c=["A" * 2000]),
        signed(provider.claims(), curve, alg="ES256"),
    ):
        ok(use(api, token))


@pytest.mark.filterwarnings("ignore:Key size")
def test_only_a_published_signing_key_signs(api, provider):
    stranger, weak, sealing = rsa_key("stranger"), rsa_key("weak", 1024), rsa_key("second")
    provider.keys += [weak, sealing.as_dict(private=False) | {"use": "enc"}]
    header, _, signature = provider.token("someone").split(".")
    for token in (
        signed(provider.claims(), stranger),
        signed(provider.claims(), stranger, kid="first"),
        signed(provider.claims(), stranger, kid=None, jwk=stranger.as_dict(private=False)),
        signed(provider.claims(), stranger, jku=f"{provider.issuer}/other-keys"),
        signed(provider.claims(), weak),
        signed(provider.claims(), sealing),
        f"{header}.{segment(provider.claims())}.{signature}",
        f"{header}.{segment(provider.claims())}.",
    ):
        assert "not signed by a key" in fault(api, token)
    assert "/other-keys" not in provider.requests


def test_no_signature_and_shared_secrets_are_refused(api, provider):
    provider.keys.append({"kty": "oct", "kid": "shared", "k": segment(b"s" * 32)})
    claims = segment(provider.claims())
    tokens = [f"{segment({'alg': name})}.{claims}." for name in ("none", "None")]
    for kid, secret in (("first", provider.keys[0].as_pem(private=False)), ("shared", b"s" * 32)):
        content = f"{segment({'alg': 'HS256', 'kid': kid})}.{claims}"
        tokens.append(f"{content}.{segment(hmac.digest(secret, content.encode(), 'sha256'))}")
    for token in tokens:
        assert "not signed with one of RS256" in fault(api, token)


def test_nonsense_is_refused_without_asking_the_provider(api, provider):
    good = {"alg": "RS256"}
    headers = [
        [],
        ["alg"],
        "alg",
        7,
        {},
        {"alg": []},
        good | {"kid": {}},
        good | {"crit": ["x"], "x": 1},
        b"[" * 9000,
    ]
    tokens = [f"{segment(header)}.{segment({})}.AA" for header in [*headers, good | {"crit": 7}, b"\xff"]]
    tokens += [f"{segment(good)}.{segment(claims)}.AA" for claims in ([], b"\xff", b"[" * 9000)]
    for token in ("..", "a.b.c", *tokens):
        assert "not a signed JWT" in fault(api, token)
    refused(api.client().get("/v1/trials", headers={"Authorization": b"Bearer \xe9.\xe9.\xe9"}), 401)
    assert "must be a signed JWT" in refused(use(api, "opaque"), 401, "invalid-key")["detail"]
    assert provider.requests == []


def test_an_id_token_does_not_open_the_api(sqlite_url, provider):
    pages = provider.register("http://127.0.0.1")
    client_id = pages["oidc_client_id"]
    with Service(sqlite_url, **pages, oidc_audience=AUDIENCE) as service:
        grant(service)
        ok(use(service, provider.token()))
        assert "another audience" in fault(service, provider.token(aud=client_id))
        assert "ID token" in fault(service, provider.token(aud=[client_id, AUDIENCE]))
    with Service(sqlite_url, **pages) as service:
        for audience in (client_id, AUDIENCE, ""):
            assert (
                "STAGEWISE_OIDC_AUDIENCE"
                in refused(use(service, provider.token(aud=audience)), 401)["detail"]
            )
