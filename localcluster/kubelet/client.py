"""The kubelets' connection to the API server. It rides out a restart of the server."""

import asyncio
import json
import logging
from collections.abc import Callable
from datetime import UTC, datetime

import aiohttp

from localcluster.api import Json

_RETRY_SECONDS = 0.5
_log = logging.getLogger(__name__)


def timestamp(*, microseconds: bool = False) -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ" if microseconds else "%Y-%m-%dT%H:%M:%SZ")


class Client:
    def __init__(self, session: aiohttp.ClientSession) -> None:
        self._session = session

    async def write(
        self, method: str, path: str, body: Json, kind: str = "strategic-merge-patch+json"
    ) -> None:
        """Repeat until the server has judged the request. A refusal is logged: the next event corrects it."""
        headers = {"Content-Type": f"application/{kind}"}
        while True:
            try:
                async with self._session.request(
                    method, path, data=json.dumps(body), headers=headers
                ) as reply:
                    text = await reply.text()
                if reply.status < 500 and reply.status != 429:
                    if not reply.ok and reply.status != 404:
                        _log.warning("%s %s: %s", method, path, text)
                    return
            except aiohttp.ClientError as error:
                _log.warning("%s %s: %r", method, path, error)
            await asyncio.sleep(_RETRY_SECONDS)

    async def follow(
        self, path: str, selector: str, changed: Callable[[Json], None], gone: Callable[[Json], None]
    ) -> None:
        """Report every object of a collection, and then every change, for ever."""
        known: dict[str, Json] = {}

        def handle(kind: str, item: Json) -> None:
            if kind == "DELETED":
                gone(known.pop(item["metadata"]["uid"]))
            else:
                known[item["metadata"]["uid"]] = item
                changed(item)

        while True:
            try:
                query = {"fieldSelector": selector}
                async with self._session.get(path, params=query, raise_for_status=True) as reply:
                    listing = await reply.json()
                for uid in known.keys() - {item["metadata"]["uid"] for item in listing["items"]}:
                    handle("DELETED", known[uid])
                for item in listing["items"]:
                    handle("ADDED", item)
                query |= {"watch": "true", "resourceVersion": listing["metadata"]["resourceVersion"]}
                async with self._session.get(path, params=query, raise_for_status=True) as reply:
                    async for line in reply.content:
                        if not line.endswith(b"\n") or (event := json.loads(line))["type"] == "ERROR":
                            break
                        handle(event["type"], event["object"])
            except aiohttp.ClientError as error:
                _log.warning("watch of %s: %r", path, error)
            await asyncio.sleep(_RETRY_SECONDS)
