"""Reads a load from the administrator's Prometheus.

Every message may end up in an app's status, so none quotes a credential, or a page that could echo one.
"""

import base64
import json
import math
import ssl
from decimal import Decimal
from pathlib import Path

import aiohttp

from semiflex.api.schema import MAX_CORES, Json
from semiflex.load.reading import Reading, Reason, Trouble
from semiflex.load.settings import ANSWER_SECONDS, PrometheusSettings
from semiflex.tls import verifying_like_go

MAX_ANSWER_BYTES = 256 * 1024


class CredentialError(Exception):
    """A file that cannot be used. The message names its flag, and nothing of its content."""


def _secret(path: Path, flag: str) -> str:
    try:
        text = path.read_text("utf-8").strip()
    except OSError as error:
        raise CredentialError(f"cannot read {flag}: {error.strerror}") from None
    except UnicodeError:
        text = ""
    if not text or not text.isprintable():
        raise CredentialError(f"{flag} must hold one line of text")
    return text


class Credentials:
    """Follows the files, so that a rotated Secret needs no restart. Methods raise CredentialError."""

    def __init__(self, settings: PrometheusSettings) -> None:
        self._settings = settings
        self._tls: tuple[list[int], ssl.SSLContext] | None = None

    def authorization(self) -> tuple[dict[str, str], tuple[str, ...]]:
        """The header, and the secrets in it."""
        settings = self._settings
        if settings.token_file:
            token = _secret(settings.token_file, "--prometheus-token-file")
            return {"Authorization": f"Bearer {token}"}, (token,)
        if settings.password_file:
            password = _secret(settings.password_file, "--prometheus-password-file")
            encoded = base64.b64encode(f"{settings.username}:{password}".encode()).decode()
            return {"Authorization": f"Basic {encoded}"}, (encoded, password)
        return {}, ()

    def tls(self) -> ssl.SSLContext:
        ca, cert, key = self._settings.ca_file, self._settings.cert_file, self._settings.key_file
        try:
            versions = [each.stat().st_mtime_ns for each in (ca, cert, key) if each]
            if self._tls is None or self._tls[0] != versions:
                context = verifying_like_go(ssl.create_default_context(cafile=ca))
                if cert:
                    context.load_cert_chain(cert, key, password="")  # never prompt for one
                self._tls = versions, context
        except OSError as error:
            flags = "--prometheus-ca-file, --prometheus-cert-file or --prometheus-key-file"
            raise CredentialError(f"cannot load {flags}: {error.strerror}") from None
        return self._tls[1]


class Prometheus:
    def __init__(self, settings: PrometheusSettings, seconds: float = ANSWER_SECONDS) -> None:
        self._url = f"{settings.url.rstrip('/')}/api/v1/query"
        self._seconds = seconds
        self._credentials = Credentials(settings)
        # No limit on connections, or slow queries would make the others wait. An app has one at a time.
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            headers={"User-Agent": "semiflex", **dict(settings.headers), "Accept-Encoding": "identity"},
            timeout=aiohttp.ClientTimeout(total=seconds),
            auto_decompress=False,
        )

    async def aclose(self) -> None:
        await self._session.close()

    async def read(self, query: str) -> Reading:
        try:
            headers, secrets = self._credentials.authorization()
            status, body = await self._ask(query, headers)
        except CredentialError as error:
            return Reading.failed(Reason.NOT_CONFIGURED, f"The operator's setup is wrong: {error}.")
        except TimeoutError:
            return Reading.failed(Reason.UNAVAILABLE, f"Prometheus gave no answer in {self._seconds:g} s.")
        except aiohttp.ClientConnectorError as error:
            return Reading.failed(Reason.UNAVAILABLE, f"Prometheus cannot be reached: {error.os_error}")
        except (aiohttp.ClientError, OSError) as error:
            return Reading.failed(Reason.UNAVAILABLE, f"Prometheus broke off: {type(error).__name__}.")
        return _interpret(status, body, secrets)

    async def _ask(self, query: str, headers: dict[str, str]) -> tuple[int, bytes]:
        form, body = {"query": query, "timeout": f"{self._seconds:g}"}, b""
        async with self._session.post(
            self._url, data=form, headers=headers, ssl=self._credentials.tls(), allow_redirects=False
        ) as response:
            while len(body) <= MAX_ANSWER_BYTES and (chunk := await response.content.read(MAX_ANSWER_BYTES)):
                body += chunk
            return response.status, body


def _interpret(status: int, body: bytes, secrets: tuple[str, ...]) -> Reading:
    def quoted(text: str) -> str:
        for secret in secrets:
            text = text.replace(secret, "[hidden]")
        return text

    if status in (401, 403):
        return Reading.failed(Reason.UNAUTHORIZED, f"Prometheus refuses the operator: HTTP {status}.")
    if 300 <= status < 400:
        return Reading.failed(
            Reason.BAD_ANSWER, "Prometheus redirects, which is never followed. Correct --prometheus-url."
        )
    if len(body) > MAX_ANSWER_BYTES:
        limit = f"The answer is over the limit of {MAX_ANSWER_BYTES // 1024} KiB"
        return Reading.failed(Reason.BAD_ANSWER, f"{limit}. The query must give one series: use sum().")
    away = status >= 500 or status == 429
    try:
        answer = json.loads(body)
        if answer["status"] != "success":
            reason = Reason.UNAVAILABLE if away else Reason.QUERY_FAILED
            return Reading.failed(reason, f"Prometheus says: {quoted(answer['error'])}")
        reading = _value(answer["data"])
        # Remarks on the query's style start like this. The others tell of a store that did not answer.
        gaps = [each for each in answer.get("warnings") or () if not each.startswith("PromQL ")]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        reason = Reason.UNAVAILABLE if away else Reason.BAD_ANSWER
        return Reading.failed(reason, f"The answer (HTTP {status}) is not one of Prometheus's query API.")
    if gaps and not reading.trouble:
        trouble = Trouble.of(Reason.PARTIAL_DATA, f"Prometheus warns: {quoted(gaps[0])}")
        return Reading(reading.cpu, partial=True, trouble=trouble)
    return reading


def _value(data: Json) -> Reading:
    kind, result = data["resultType"], data["result"]
    if kind == "vector" and not result:
        return Reading.failed(Reason.NO_DATA, "The query gives no series.")
    if kind == "vector" and len(result) > 1:
        return Reading.failed(Reason.SEVERAL_SERIES, f"The query gives {len(result)} series; use sum().")
    sample = result if kind == "scalar" else result[0].get("value") if kind == "vector" else None
    if sample is None:
        return Reading.failed(Reason.BAD_VALUE, "The query gives a range, a string or a histogram.")
    if not 0 <= (cores := float(sample[1])) <= MAX_CORES:
        return Reading.failed(Reason.BAD_VALUE, f"The query gives {cores:g}, not 0 to {MAX_CORES:,} cores.")
    return Reading(math.ceil(Decimal(f"{cores:.6f}") * 1000))
