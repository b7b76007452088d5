"""The life of one simulated pod: admission, start, resize, faults and termination."""

import asyncio
import math
import time
from contextlib import suppress

from localcluster.api import Json, path_of
from localcluster.kubelet.client import Client, timestamp
from localcluster.kubelet.container import WebServer
from localcluster.kubelet.faults import BROKEN_TAG, FAULT, START_SECONDS, NodeFault, PodFault
from localcluster.kubelet.node import Node
from localcluster.kubelet.status import PodState, lasting_containers, status_patch, terminated

# Where a pod listens if it declares no port.
DEFAULT_PORT = 8080
# From granting a resize to its being in force, so that a client that confuses the two is found out.
_RESIZE_SECONDS = 0.1


class Pod:
    def __init__(self, manifest: Json, node: Node, address: str, start_seconds: float) -> None:
        self._manifest = manifest
        self._uid = manifest["metadata"]["uid"]
        self._node = node
        self._state = PodState(address)
        self._start_seconds = start_seconds
        with suppress(KeyError, ValueError):
            self._start_seconds = float(self._annotations[START_SECONDS])
        self._never_ready = False
        self._server: WebServer | None = None
        self._wake = asyncio.Event()
        self._deadlines: dict[str, float] = {}

    @property
    def _annotations(self) -> dict[str, str]:
        return dict(self._manifest["metadata"].get("annotations", {}))

    @property
    def _has_ended(self) -> bool:
        return self._state.phase in ("Succeeded", "Failed")

    def update(self, manifest: Json) -> None:
        self._manifest = manifest
        self._wake.set()

    async def run(self, client: Client) -> None:
        """Follow the pod's manifest and its node until cancelled."""
        self._node.listeners.add(self._wake)
        try:
            while True:
                self._wake.clear()
                began = time.monotonic()
                if self._node.is_up:
                    await self._advance()
                    await self._report(client)
                else:
                    self._crash("the node went down")
                due = min((at for at in self._deadlines.values() if at > began), default=math.inf)
                with suppress(TimeoutError):
                    async with asyncio.timeout(None if due == math.inf else due - time.monotonic()):
                        await self._wake.wait()
        finally:
            self._node.listeners.discard(self._wake)
            self._end("Failed")

    async def _advance(self) -> None:
        if not self._state.allocated and not self._has_ended:
            self._admit()
        if self._has_ended:
            return
        if "deletionTimestamp" in self._manifest["metadata"] and self._has_passed(
            "stop", self._pre_stop_seconds()
        ):
            self._end("Succeeded")
            return
        fault = self._annotations.get(FAULT)
        if fault == PodFault.CRASH:
            self._crash("back-off restarting failed container")
        elif not self._server and self._has_passed("start", self._start_seconds):
            await self._start()
        self._state.ready = bool(self._server) and not self._never_ready and fault != PodFault.UNREADY
        self._resize(fault)

    def _admit(self) -> None:
        spec = self._manifest["spec"]
        shortage = (
            ("cpu", "Node didn't have enough resource: cpu")
            if self._node.fault == NodeFault.REJECT_PODS
            else self._node.allocate(self._uid, spec)
        )
        if shortage:
            self._state.rejection = f"OutOf{shortage[0]}", shortage[1]
            self._end("Failed")
            return
        self._state.allocated = self._state.actual = _resources(spec)
        broken_image = any(container["image"].endswith(BROKEN_TAG) for container in spec["containers"])
        self._never_ready = broken_image or self._node.fault == NodeFault.NEVER_READY

    async def _start(self) -> None:
        self._server = WebServer(self._manifest["metadata"]["name"], self._node.name)
        self._state.phase = "Running"
        self._state.containers = {"running": {"startedAt": timestamp()}}
        if self._never_ready:
            return
        containers = lasting_containers(self._manifest["spec"])
        declared = {port["containerPort"] for container in containers for port in container.get("ports", [])}
        try:
            for port in declared or {DEFAULT_PORT}:
                await self._server.listen(self._state.address, port)
        except OSError as error:
            # Some program of this machine listens on every address. That only matters to a pod that serves.
            if declared:
                self._crash(str(error))

    def _resize(self, fault: str | None) -> None:
        state, spec = self._state, self._manifest["spec"]
        state.resize_pending = None
        if (wanted := _resources(spec)) != state.allocated:
            if PodFault.RESIZE_INFEASIBLE in (fault, self._node.fault):
                state.resize_pending = (
                    "Infeasible",
                    "Resize is infeasible alongside CPU Manager policy static",
                )
            elif fault == PodFault.RESIZE_DEFERRED:
                state.resize_pending = "Deferred", "Node didn't have enough resource: cpu"
            elif shortage := self._node.allocate(self._uid, spec):
                state.resize_pending = "Deferred", shortage[1]
            else:
                state.allocated = wanted
        if state.actual != state.allocated and self._has_passed("resize", _RESIZE_SECONDS):
            state.actual = state.allocated
            del self._deadlines["resize"]

    def _crash(self, why: str) -> None:
        self._deadlines.pop("start", None)
        if self._server:
            self._stop_server()
            self._state.restarts += 1
            self._state.containers = {"waiting": {"reason": "CrashLoopBackOff", "message": why}}

    def _end(self, phase: str) -> None:
        self._stop_server()
        self._node.release(self._uid)
        self._state.phase = phase
        self._state.containers = {"terminated": terminated(0, "Completed", timestamp())}

    def _stop_server(self) -> None:
        if self._server:
            self._server.kill()
        self._server = None
        self._state.ready = False

    def _pre_stop_seconds(self) -> float:
        """A preStop sleep runs only in a running container, and no longer than the grace period."""
        hooks = [
            each.get("lifecycle", {}).get("preStop", {}) for each in self._manifest["spec"]["containers"]
        ]
        longest = max(hook.get("sleep", {}).get("seconds", 0) for hook in hooks) if self._server else 0
        return float(min(longest, self._manifest["metadata"].get("deletionGracePeriodSeconds", 0)))

    def _has_passed(self, timer: str, seconds: float) -> bool:
        """Whether `seconds` have gone by since this was first asked of `timer`."""
        now = time.monotonic()
        return now >= self._deadlines.setdefault(timer, now + seconds)

    async def _report(self, client: Client) -> None:
        metadata = self._manifest["metadata"]
        path = path_of("pods", metadata["name"], metadata["namespace"])
        if patch := status_patch(self._manifest, self._state):
            await client.write("PATCH", f"{path}/status", {"metadata": {"uid": self._uid}, "status": patch})
        if self._has_ended and metadata.get("deletionGracePeriodSeconds"):
            options = {"gracePeriodSeconds": 0, "preconditions": {"uid": self._uid}}
            await client.write("DELETE", path, options, "json")


def _resources(spec: Json) -> dict[str, Json]:
    return {container["name"]: container.get("resources", {}) for container in lasting_containers(spec)}
