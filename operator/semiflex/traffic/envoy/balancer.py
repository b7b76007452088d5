"""Serves every app that has `traffic` to whichever Envoy asks, on the leader and on standbys alike.

Weights count as confirmed once every subscriber has acknowledged them. An Envoy without a stream goes on with
the weights that it has, so for as long as one may be on its way back, the answer is "pending".
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Set
from dataclasses import dataclass
from typing import Any

from semiflex.control.endpoints import AppEndpoints, Uptake, Verdict
from semiflex.traffic.balancer import Board, Standing, targets
from semiflex.traffic.envoy import resources
from semiflex.traffic.envoy.server import serve
from semiflex.traffic.envoy.stream import Catalog, Stream
from semiflex.traffic.settings import Address, TlsFiles

_RECONNECTING = "an Envoy that may be reconnecting"


@dataclass(eq=False, frozen=True, slots=True)
class _Absentee:
    """A subscriber whose stream ended, and the endpoints that it is known to hold."""

    node: str
    held: bytes | None


class Envoy:
    condition = "EnvoyAccepted"

    def __init__(
        self, board: Board, address: Address, tls: TlsFiles | None, reconnect_seconds: float
    ) -> None:
        self._board = board
        self._address, self._tls, self._reconnect_seconds = address, tls, reconnect_seconds
        self._catalog = Catalog()
        self._names: dict[str, tuple[str, ...]] = {}  # of each app's clusters
        self._streams: set[Stream] = set()
        self._subscribers: dict[str, set[Stream]] = defaultdict(set)
        self._absentees: dict[str, list[_Absentee]] = {}
        self._was_leading = False
        self._inherited: set[str] = set()  # apps that an Envoy may still know from another operator
        self._inheritance_ends: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        await serve(self._address, self._tls, self._converse)

    def update(self, changed: Set[str]) -> None:
        catalog = self._catalog
        if not catalog.loaded or (self._board.leading and not self._was_leading):
            self._inherit()
        catalog.loaded, self._was_leading = True, self._board.leading
        due, clusters_changed = set(), False
        for key in changed:
            app = self._board.apps.get(key)
            ports = resources.cluster_ports(app) if app else {}
            for name in set(self._names.pop(key, ())) - ports.keys():
                del catalog.clusters[name], catalog.assignments[name]
                due.add(name)
                clusters_changed = True
            if app is None or not ports:
                continue
            self._names[key] = tuple(ports)
            for name, port in ports.items():
                cluster, assignment = (
                    resources.cluster(name, port),
                    resources.assignment(name, targets(app, port)),
                )
                clusters_changed |= catalog.clusters.get(name) != cluster
                if catalog.assignments.get(name) != assignment:
                    due.add(name)
                catalog.clusters[name], catalog.assignments[name] = cluster, assignment
        for stream in self._streams:
            stream.offer(due, clusters_changed=clusters_changed)

    def standing(self, app: AppEndpoints) -> Standing:
        declared = bool(app.traffic and app.traffic.envoy)
        inherited = app.key in self._inherited
        present, absent = False, False
        waiting_for = {_RECONNECTING} if inherited else set()
        rejections = []
        for name in self._names.get(app.key, ()):
            current = self._catalog.assignments[name]
            for stream in self._subscribers.get(name, ()):
                present = True
                subscription = stream.subscriptions[name]
                if subscription.held != current:
                    waiting_for.add("Envoy to accept the new weights")
                if subscription.rejection:
                    rejections.append(f"Envoy {stream.node} rejected {name}: {subscription.rejection}")
            for absentee in self._absentees.get(name, ()):
                absent = True
                if absentee.held != current:
                    waiting_for.add(_RECONNECTING)
        uptake: Uptake | None
        if waiting_for:
            uptake = Uptake.PENDING
        elif present:
            uptake = Uptake.CONFIRMED
        else:
            uptake = Uptake.UNKNOWN if declared or absent else None
        return Standing(
            uptake=uptake,
            waiting_for=min(waiting_for, default=""),
            follows=declared or present or absent,
            verdict=Verdict(self.condition, False, "Rejected", min(rejections)) if rejections else None,
            undecided=inherited,
        )

    def _inherit(self) -> None:
        """One Envoy's return proves nothing of the others, so the whole time is waited out."""
        self._inherited |= {key for key, app in self._board.apps.items() if _may_be_behind_envoy(app)}
        if self._inheritance_ends:
            self._inheritance_ends.cancel()
        loop = asyncio.get_running_loop()
        self._inheritance_ends = loop.call_later(self._reconnect_seconds, self._end_inheritance)

    def _end_inheritance(self) -> None:
        keys, self._inherited = self._inherited, set()
        self._notify(keys)

    async def _converse(self, implied_type: str, requests: Any, context: Any) -> None:
        stream = Stream(self._catalog)
        self._streams.add(stream)
        writer = asyncio.create_task(_write(stream, context))
        try:
            async for request in requests:
                if request.HasField("error_detail"):
                    self._board.count_failure()
                names = stream.receive(request, request.type_url or implied_type)
                for name in names:
                    self._track(stream, name)
                self._notify(names)
        finally:
            writer.cancel()
            self._lose(stream)
            await asyncio.gather(writer, return_exceptions=True)

    def _track(self, stream: Stream, name: str) -> None:
        if name not in stream.subscriptions:
            self._unsubscribe(stream, name)
        elif stream not in self._subscribers[name]:
            self._subscribers[name].add(stream)
            # Several Envoys may share a node ID, so each return accounts for one absence only.
            if returned := next((a for a in self._absentees.get(name, ()) if a.node == stream.node), None):
                self._forget(name, returned)

    def _unsubscribe(self, stream: Stream, name: str) -> None:
        self._subscribers[name].discard(stream)
        if not self._subscribers[name]:
            del self._subscribers[name]

    def _lose(self, stream: Stream) -> None:
        self._streams.discard(stream)
        absentees = {name: _Absentee(stream.node, each.held) for name, each in stream.subscriptions.items()}
        for name, absentee in absentees.items():
            self._unsubscribe(stream, name)
            self._absentees.setdefault(name, []).append(absentee)
        self._notify(absentees)

        def give_up() -> None:
            for name, absentee in absentees.items():
                self._forget(name, absentee)
            self._notify(absentees)

        asyncio.get_running_loop().call_later(self._reconnect_seconds, give_up)

    def _forget(self, name: str, absentee: _Absentee) -> None:
        if others := [each for each in self._absentees.pop(name, ()) if each is not absentee]:
            self._absentees[name] = others

    def _notify(self, names: Iterable[str]) -> None:
        for key in {resources.app_key(name) for name in names}:
            self._board.notify(key)


def _may_be_behind_envoy(app: AppEndpoints) -> bool:
    traffic = app.traffic
    if traffic is None or not app.endpoints:
        return False
    return bool(traffic.envoy or not (traffic.http_route or traffic.grpc_route or traffic.haproxy))


async def _write(stream: Stream, context: Any) -> None:
    """Changes pile up in the stream while a write waits, so a slow Envoy gets only the latest."""
    while True:
        await stream.wake.wait()
        stream.wake.clear()
        for response in stream.responses():
            await context.write(response)
