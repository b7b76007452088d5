"""Keeps the servers of each app's backend in every HAProxy that the administrator named.

An app only says that it wants HAProxy. Where HAProxy is comes from the flags, and the backend's name from the
app's own namespace and name; the administrator grants a backend by declaring it.
"""

import asyncio
import socket
from collections.abc import Iterable, Sequence, Set
from pathlib import Path

from semiflex.control.endpoints import AppEndpoints, Uptake, Verdict
from semiflex.traffic.balancer import UNINVOLVED, Board, Standing
from semiflex.traffic.haproxy import servers
from semiflex.traffic.haproxy.instance import Instance
from semiflex.traffic.settings import Address

_RESOLVE_SECONDS = 2.0


class HAProxy:
    condition = "HAProxySynced"

    def __init__(self, board: Board, sockets: Sequence[Address | Path], prefix: str) -> None:
        self._board, self._sockets, self._prefix = board, sockets, prefix
        self._wanted: dict[str, servers.Backend] = {}
        self._names: dict[str, tuple[str, ...]] = {}  # of each app's backends
        self._owners: dict[str, str] = {}
        # By the flag that they came from. A flag that is absent has not been looked up yet.
        self._instances: dict[Address | Path, list[Instance]] = {}
        self._leading = asyncio.Event()
        self._following = asyncio.Event()

    async def run(self) -> None:
        while True:
            await self._leading.wait()
            async with asyncio.TaskGroup() as tasks:
                running = [tasks.create_task(self._follow(each)) for each in self._sockets]
                await self._following.wait()
                for task in running:
                    task.cancel()
            self._instances.clear()

    async def _follow(self, given: Address | Path) -> None:
        """Runs an instance for each address that the name has, such as the pods of a headless Service."""
        running: dict[Address | Path, tuple[Instance, asyncio.Task[None]]] = {}
        async with asyncio.TaskGroup() as tasks:
            while True:
                # A failed look-up does not prove that the old addresses have stopped taking traffic.
                found = await _resolve(given) or set(running)
                if given not in self._instances or found != running.keys():
                    for gone in running.keys() - found:
                        running.pop(gone)[1].cancel()
                    for new in found - running.keys():
                        instance = Instance(new, self._board, self._prefix, self._wanted, self._notify)
                        running[new] = instance, tasks.create_task(instance.run())
                    self._instances[given] = [running[each][0] for each in sorted(running, key=str)]
                    self._notify(None)
                await asyncio.sleep(_RESOLVE_SECONDS)

    def update(self, changed: Set[str]) -> None:
        concerned = False
        for key in changed:
            for name in self._names.pop(key, ()):
                del self._wanted[name], self._owners[name]
                concerned = True
            app = self._board.apps.get(key)
            if app and (backends := servers.backends(app, self._prefix)):
                self._names[key] = tuple(backends)
                self._wanted.update(backends)
                self._owners.update(dict.fromkeys(backends, key))
                concerned = True
        leading = self._board.leading
        (self._leading if leading else self._following).set()
        (self._following if leading else self._leading).clear()
        for instance in self._all() if concerned else ():
            instance.wake.set()

    def standing(self, app: AppEndpoints) -> Standing:
        names = self._names.get(app.key)
        if not names:
            return UNINVOLVED
        if not self._board.leading:
            return Standing(undecided=True)
        unresolved = [each for each in self._sockets if self._instances.get(each) == []]
        problems = [("Unreachable", f"the name of HAProxy at {each} has no address") for each in unresolved]
        unread = len(self._instances) < len(self._sockets)
        behind, declared = bool(unresolved), False
        for instance in self._all():
            if instance.outage:
                problems.append(
                    ("Unreachable", f"cannot reach HAProxy at {instance.socket}: {instance.outage}")
                )
            if instance.present is None:
                unread = True
                continue
            for name in instance.present.keys() & names:
                declared = True
                if name in instance.in_flux or not servers.follows(
                    instance.present[name], self._wanted[name]
                ):
                    behind = True
                    if objection := instance.objections.get(name):
                        problems.append(("Refused", f"HAProxy at {instance.socket} says: {objection}"))
        if problems:
            verdict = Verdict(self.condition, False, *min(problems))
        elif unread:
            verdict = None
        elif declared:
            verdict = Verdict(
                self.condition, True, "Synced", "HAProxy has the app's backend, and takes its weights"
            )
        else:
            message = f"HAProxy has no backend {names[0]}; its administrator must declare one"
            verdict = Verdict(self.condition, False, "BackendMissing", message)
        if behind or unread:
            undecided = unread or bool(unresolved)
            return Standing(Uptake.PENDING, "HAProxy to show the new weights", declared, verdict, undecided)
        return Standing(Uptake.CONFIRMED if declared else Uptake.UNKNOWN, follows=declared, verdict=verdict)

    def _all(self) -> list[Instance]:
        return [instance for instances in self._instances.values() for instance in instances]

    def _notify(self, backends: Iterable[str] | None) -> None:
        names = self._owners if backends is None else backends
        for key in {self._owners[name] for name in names if name in self._owners}:
            self._board.notify(key)


async def _resolve(given: Address | Path) -> set[Address | Path]:
    if isinstance(given, Path):
        return {given}
    try:
        found = await asyncio.get_running_loop().getaddrinfo(*given, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return set()
    # A name with both kinds of address would give each HAProxy twice.
    family = min(entry[0] for entry in found)
    return {Address(str(entry[4][0]), given.port) for entry in found if entry[0] == family}
