"""The `[kafka]` settings for TLS, SASL and OAuth, translated for Faust's client, aiokafka."""

import asyncio
import base64
import json
import ssl
import time
import urllib.parse
import urllib.request
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiokafka.abc import AbstractTokenProvider

from pipeline.errors import InputError
from pipeline.kafka.cluster import REQUEST_SECONDS

_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")

# librdkafka's name, with the worker's default. aiokafka has underscores for the dots.
_TIMES = {
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 500,
    "max.poll.interval.ms": 300_000,
    "metadata.max.age.ms": 1000,
}

_OAUTH = "sasl.oauthbearer."
_OAUTH_NEEDS = ("token.endpoint.url", "client.id", "client.secret")
_USED_SHARE = 0.5  # of a token's life, after which another is fetched
_TOKEN_TIMEOUT_SECONDS = 10


def aiokafka_options(options: Mapping[str, str]) -> dict[str, Any]:
    """Timeouts, TLS and SASL. The other settings bear only on librdkafka's clients.

    >>> aiokafka_options({"session.timeout.ms": "6000"})["session_timeout_ms"]
    6000
    """
    protocol = options.get("security.protocol", "plaintext").upper()
    translated: dict[str, Any] = {"security_protocol": protocol}
    translated["client_id"] = options.get("client.id", "olsen")
    for name, default in _TIMES.items():
        translated[name.replace(".", "_")] = int(options.get(name, default))
    # A join is answered only when every member has finished its batch and its snapshot.
    translated["rebalance_timeout_ms"] = max(translated["session_timeout_ms"], 60_000)
    translated["request_timeout_ms"] = int(options.get("socket.timeout.ms", REQUEST_SECONDS * 1000))
    if protocol.endswith("SSL"):
        translated["ssl_context"] = _tls(options)
    if protocol.startswith("SASL"):
        mechanism = options.get("sasl.mechanism") or options.get("sasl.mechanisms", "GSSAPI")
        if mechanism not in _MECHANISMS:
            raise InputError(
                f"[kafka] sasl.mechanism is {mechanism}; a worker knows {', '.join(_MECHANISMS)}"
            )
        translated["sasl_mechanism"] = mechanism
        translated["sasl_plain_username"] = options.get("sasl.username")
        translated["sasl_plain_password"] = options.get("sasl.password")
        if mechanism == "OAUTHBEARER":
            translated["sasl_oauth_token_provider"] = TokenProvider(options)
    return translated


def _tls(options: Mapping[str, str]) -> ssl.SSLContext:
    for name in ("ssl.keystore.location", "ssl.key.pem", "ssl.certificate.pem"):
        if name in options:
            raise InputError(
                f"[kafka] a worker cannot use {name}; give ssl.certificate.location and "
                "ssl.key.location"
            )
    try:
        context = _tls_context(options.get("ssl.ca.location"), options.get("ssl.ca.pem"))
        revoked = options.get("ssl.crl.location")
        if revoked:
            context.load_verify_locations(revoked)
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
        ciphers = options.get("ssl.cipher.suites")
        if ciphers:
            context.set_ciphers(ciphers)
        certificate = options.get("ssl.certificate.location")
        if certificate:
            key, password = options.get("ssl.key.location"), options.get("ssl.key.password")
            context.load_cert_chain(certificate, key, password)
    except OSError as error:
        raise InputError(f"[kafka] cannot use the TLS settings: {error}") from None
    if options.get("ssl.endpoint.identification.algorithm") == "none":
        context.check_hostname = False
    if options.get("enable.ssl.certificate.verification") == "false":
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


class TokenProvider(AbstractTokenProvider):
    """Fetches OAUTHBEARER tokens by the client credentials grant, as librdkafka does."""

    def __init__(self, options: Mapping[str, str]) -> None:
        own = {k.removeprefix(_OAUTH): v for k, v in options.items() if k.startswith(_OAUTH)}
        if own.get("method", "").lower() != "oidc" or not all(map(own.get, _OAUTH_NEEDS)):
            needed = ", ".join(_OAUTH + name for name in _OAUTH_NEEDS)
            raise InputError(f'[kafka] OAUTHBEARER needs {_OAUTH}method = "oidc", and {needed}')
        self._own, self._token, self._good_until = own, "", 0.0
        self._tls = _tls_context(options.get("https.ca.location"), options.get("https.ca.pem"))

    async def token(self) -> str:
        if time.monotonic() >= self._good_until:
            await asyncio.to_thread(self._fetch)
        return self._token

    def extensions(self) -> dict[str, str]:
        pairs = (pair.partition("=") for pair in self._own.get("extensions", "").split(","))
        return {name.strip(): value.strip() for name, _, value in pairs if name.strip()}

    def _fetch(self) -> None:
        """A failure is an OSError, which aiokafka takes for a connection to try again."""
        own, form = self._own, {"grant_type": "client_credentials"}
        if own.get("scope"):
            form["scope"] = own["scope"]
        login = base64.b64encode(f"{own['client.id']}:{own['client.secret']}".encode()).decode()
        request = urllib.request.Request(
            own["token.endpoint.url"], urllib.parse.urlencode(form).encode()
        )
        request.add_unredirected_header("Authorization", f"Basic {login}")
        with urllib.request.urlopen(
            request, timeout=_TOKEN_TIMEOUT_SECONDS, context=self._tls
        ) as response:
            try:
                answer = json.load(response)
                self._token, life = str(answer["access_token"]), float(answer.get("expires_in", 0))
            except (ValueError, TypeError, KeyError):
                raise OSError("the token endpoint's answer holds no access_token") from None
        self._good_until = time.monotonic() + _USED_SHARE * life


def _tls_context(location: str | None, pem: str | None) -> ssl.SSLContext:
    """A TLS context that trusts what librdkafka would: a file, a folder, text, or the system's."""
    location = None if location == "probe" else location
    if location and Path(location).is_dir():
        context = ssl.create_default_context(capath=location, cadata=pem)
    else:
        context = ssl.create_default_context(cafile=location, cadata=pem)
    # Python 3.13 sets this, and so refuses many private authorities that librdkafka accepts.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
