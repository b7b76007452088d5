"""Keeps an app's routes, and the Services behind them, in an order that drops no request.

1. Create each new Service and its endpoints, and give the gateway a moment to see them.
2. Write the route.
3. Delete a Service a good while after the gateway has seen the route without it.

A route's status says that the gateway's controller has read it, not that its proxies follow. So the best
answer here is "unknown", and removals wait for the drain delay as well.
"""

import asyncio
import math
import time
from collections.abc import Set
from dataclasses import dataclass

from semiflex.api.schema import Json
from semiflex.api.traffic import Port, Route
from semiflex.control.endpoints import AppEndpoints, Uptake, Verdict
from semiflex.traffic.balancer import UNINVOLVED, Board, Standing
from semiflex.traffic.gateway import objects
from semiflex.traffic.gateway.groups import worst_excess
from semiflex.traffic.keeper import ChildError, Children, Keeper, Kind

# A gateway watches each kind on its own, and may otherwise hear of the route before its Service.
SETTLE_SECONDS = 1.0
LINGER_SECONDS = 30.0

_ROUTE_KINDS = (Kind.HTTP_ROUTE, Kind.GRPC_ROUTE)
_MAX_MESSAGE = 500


@dataclass(frozen=True, slots=True)
class _Wish:
    """One route as it should be."""

    kind: Kind
    route: Route
    port: Port
    backends: list[objects.Backend]

    @property
    def references(self) -> list[Json]:
        return objects.backend_refs(self.port, self.backends)


class Gateway(Keeper):
    condition = "RouteAccepted"

    def __init__(self, board: Board, children: Children) -> None:
        super().__init__(board, children)
        self._wishes: dict[str, list[_Wish]] = {}
        self._unused_since: dict[str, dict[str, float]] = {}

    def wanted_by(self, app: AppEndpoints) -> bool:
        return bool(objects.routes(app.traffic))

    def update(self, changed: Set[str]) -> None:
        for key in changed:
            self._wishes.pop(key, None)
            app = self._board.apps.get(key)
            if app is None or not self._board.leading:
                self._unused_since.pop(key, None)
            elif app.traffic:
                for kind, route in objects.routes(app.traffic).items():
                    port = objects.route_port(app.traffic, route)
                    self._wishes.setdefault(key, []).append(
                        _Wish(kind, route, port, objects.backends(app, port))
                    )
        super().update(changed)

    async def keep(self, app: AppEndpoints) -> None:
        wishes = self._wishes.get(app.key, [])
        errors = []
        for wish in wishes:
            try:
                await self._keep_route(app, wish)
            except ChildError as error:
                errors.append(error)
        for kind in set(_ROUTE_KINDS) - {wish.kind for wish in wishes}:
            for route in list(self._children.owned(kind, app).values()):
                await self._children.delete(kind, route)
        await self._retire(app, {backend.name for wish in wishes for backend in wish.backends})
        if errors:
            raise errors[0]

    async def _keep_route(self, app: AppEndpoints, wish: _Wish) -> None:
        children = self._children
        await children.check(wish.kind, app, app.name)
        for backend in wish.backends:
            await children.ensure(Kind.SERVICE, app, backend.name, objects.service(wish.port))
            for name, body in objects.slices(app, wish.port, backend):
                await children.ensure(Kind.ENDPOINT_SLICE, app, name, body)
        if {backend.name for backend in wish.backends} - self._referenced(app):
            await asyncio.sleep(SETTLE_SECONDS)
        try:
            await children.ensure(
                wish.kind, app, app.name, {"spec": objects.route_spec(wish.route, wish.references)}
            )
        except ChildError as error:
            # A bad edit of the matches must not freeze the weights of the route that stands.
            live = children.owned(wish.kind, app).get(app.name)
            if error.reason and live and objects.references_of(live) != wish.references:
                rules = [
                    {**rule, "backendRefs": wish.references} for rule in live["spec"].get("rules", ())[:1]
                ]
                await children.ensure(wish.kind, app, app.name, {"spec": {**live["spec"], "rules": rules}})
            raise

    def _live_routes(self, app: AppEndpoints) -> list[Json]:
        return [route for kind in _ROUTE_KINDS for route in self._children.owned(kind, app).values()]

    def _referenced(self, app: AppEndpoints) -> set[str]:
        return {each["name"] for route in self._live_routes(app) for each in objects.references_of(route)}

    async def _retire(self, app: AppEndpoints, wanted: set[str]) -> None:
        parts = [
            (child["metadata"]["labels"].get(objects.SERVICE_NAME_LABEL, name), kind, child)
            for kind in (Kind.SERVICE, Kind.ENDPOINT_SLICE)
            for name, child in self._children.owned(kind, app).items()
        ]
        unused = {backend for backend, _, _ in parts} - wanted - self._referenced(app)
        known = self._unused_since.pop(app.key, {})
        if not unused:
            return
        now = time.monotonic()
        if any(map(objects.gateway_is_behind, self._live_routes(app))):
            # No clock starts and nothing goes. The gateway's next answer brings us back.
            self._unused_since[app.key] = {backend: known[backend] for backend in unused & known.keys()}
            return
        since = self._unused_since[app.key] = {backend: known.get(backend, now) for backend in unused}
        for backend, kind, child in parts:
            if backend in unused:
                if (left := since[backend] + LINGER_SECONDS - now) > 0:
                    self._come_back(app.key, left)
                else:
                    await self._children.delete(kind, child)

    def standing(self, app: AppEndpoints) -> Standing:
        if not self.wanted_by(app):
            return UNINVOLVED
        if not self._board.leading:
            return Standing(undecided=True)
        if app.key not in self._problems:
            return Standing(Uptake.PENDING, "its route to be written", undecided=True)
        problem = self._problems[app.key]
        waiting_for, follows, verdicts = "", False, []
        for wish in self._wishes[app.key]:
            live = self._children.owned(wish.kind, app).get(app.name)
            if live is None:
                continue
            if objects.references_of(live) != wish.references:
                waiting_for = f"its {wish.kind.title} to be written"
            elif objects.gateway_is_behind(live):
                waiting_for = f"the gateway to read its {wish.kind.title}"
            answers = objects.answers(live)
            follows |= any(said.get("Accepted", {}).get("status") == "True" for _, said in answers)
            verdicts.append(self._judge(wish, answers))
        verdict = problem or min(verdicts, key=lambda each: each.holds, default=None)
        return Standing(
            Uptake.PENDING if waiting_for else Uptake.UNKNOWN,
            waiting_for,
            follows,
            verdict,
            undecided=not verdict,
        )

    def _judge(self, wish: _Wish, answers: list[tuple[str, dict[str, Json]]]) -> Verdict:
        """Goes by the latest answer whatever its generation, so that a new weight does not flap it."""
        title = wish.kind.title
        for parent, said in answers:
            if said.get("Accepted", {}).get("status", "Unknown") == "Unknown":
                message = (
                    f"{parent} has not answered the {title}; check that it exists and its controller runs"
                )
                return Verdict(self.condition, False, "NoAnswer", message)
            for each in (said["Accepted"], said.get("ResolvedRefs")):
                if each and each["status"] == "False":
                    message = f"{parent} refuses the {title}: {each['message'] or each['reason']}"
                    return Verdict(self.condition, False, each["reason"], message[:_MAX_MESSAGE])
        message = "the gateway accepted the route"
        if excess := worst_excess([backend.members for backend in wish.backends]):
            message += (
                f"; pods of like share are grouped, and none gets over {math.ceil(excess * 100)}% too much"
            )
        return Verdict(self.condition, True, "Accepted", message)
