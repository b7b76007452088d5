"""The next step of a release. It follows from the objects alone, so a release may stop after any write.

A Deployment deletes old pods by their number, and ours differ in size. So the rollout to the ordinary
template is held, by a `minReadySeconds` that no pod reaches, until all the new pods are Ready.

While two ReplicaSets have pods, a change of `replicas` is shared out between them, and may take Ready pods
from either. That does not happen if `replicas` plus `maxSurge` stays the same, so the two swap their values
when the hold ends.
"""

from dataclasses import dataclass, replace

from semiflex.api import names
from semiflex.api.quantity import format_cpu
from semiflex.api.schema import Json
from semiflex.control.app_view import Member
from semiflex.control.cluster import Kind
from semiflex.control.manifests import gate_patch
from semiflex.control.release.outcome import (
    FOREVER,
    ReleaseError,
    decide,
    ordinary_template,
)
from semiflex.control.release.workload import (
    Release,
    Stage,
    Workload,
    annotations_of,
    is_gated,
    labels_of,
    managing_app,
    template_of,
)
from semiflex.control.writes import Verb

_MARKS = (names.ADOPTED, names.APPLIED, names.RELEASING)
# Room often comes by itself, as another app's old pods stop.
_PATIENCE_SECONDS = 3
_LONGEST_STOP_SECONDS = 60


@dataclass(frozen=True, slots=True)
class Change:
    """A write to `subject`, valid only for the version that was read. A patch is a JSON merge patch."""

    kind: Kind
    subject: Json
    body: Json
    verb: Verb = Verb.PATCH


@dataclass(frozen=True, slots=True)
class Step:
    """Changes to make in order, or else something to wait for."""

    stage: Stage
    message: str
    changes: tuple[Change, ...] = ()
    ends_pods: bool = False  # traffic must be able to reach the new pods first
    stuck: bool = False


def next_step(workload: Workload, now: float, at_least: int = 1) -> Step | None:
    """None when nothing is left to do. Raises ReleaseError."""
    deployment, record = workload.deployment, workload.record
    if "deletionTimestamp" in deployment["metadata"]:
        raise ReleaseError("The Deployment is being deleted.")
    if managing_app(deployment) is None or (record and record.stage is Stage.TIDYING):
        return _tidy(workload)
    if deployment["spec"].get("paused"):
        name = deployment["metadata"]["name"]
        raise ReleaseError(f"The Deployment is paused. Run `kubectl rollout resume deployment/{name}` first.")
    if record and record.stage is Stage.DRAINING and not is_gated(deployment):
        return _drain(workload, record, now)
    release = decide(workload, at_least).model_copy(update={"stage": Stage.HOLDING})
    return _gate_old_sets(workload) or _hold(workload, release) or _await_new_pods(workload, release, now)


def _update(workload: Workload, release: Release, spec: Json, **metadata: object) -> Change:
    body = {"metadata": {"annotations": release.annotation(), **metadata}, "spec": spec}
    return Change(Kind.DEPLOYMENT, workload.deployment, body)


def _surging(pods: int) -> Json:
    return {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": pods, "maxUnavailable": 0}}


def _difference(old: Json, new: Json) -> Json:
    """The merge patch that turns one into the other."""
    patch: Json = dict.fromkeys(old.keys() - new.keys())
    for key, value in new.items():
        if old.get(key) != value:
            nested = isinstance(value, dict) and isinstance(old.get(key), dict)
            patch[key] = _difference(old[key], value) if nested else value
    return patch


def _gate_old_sets(workload: Workload) -> Step | None:
    """Their spare pods must take no room. And one from before the adoption must not count as new again."""
    changes = []
    for each in workload.old_sets:
        if each["spec"]["replicas"] and not is_gated(each):
            gates = each["spec"]["template"]["spec"].get("schedulingGates", ())
            body = gate_patch(workload.deployment["spec"]["replicas"], gates)
            changes.append(Change(Kind.REPLICA_SET, each, body))
    return Step(Stage.HOLDING, "Starting the new pods.", tuple(changes)) if changes else None


def _hold(workload: Workload, release: Release) -> Step | None:
    """With no fewer replicas than there are old pods, and no new one available, none is deleted."""
    deployment = workload.deployment
    spec, template = deployment["spec"], ordinary_template(workload, deployment, release)
    changing = template != template_of(deployment)
    old = sum(not each.pod.gated for each in workload.members if changing or each.outdated)
    wanted = {
        "replicas": max(spec["replicas"], release.replicas, old),
        "strategy": _surging(release.replicas),
        "minReadySeconds": FOREVER - 1,
        "progressDeadlineSeconds": FOREVER,
        "template": template,
    }
    patch = _difference({key: spec[key] for key in wanted if key in spec}, wanted)
    if not patch and release == workload.record:
        return None
    owners = deployment["metadata"].get("ownerReferences") or ()
    others = [each for each in owners if each["kind"] != "SemiFlexApp"]
    change = _update(workload, release, patch, ownerReferences=others or None)
    return Step(Stage.HOLDING, "Starting the new pods.", (change,))


def _await_new_pods(workload: Workload, release: Release, now: float) -> Step:
    new = [each for each in workload.members if not each.outdated]
    ready = sum(each.ready for each in new)
    progress = f"{min(ready, release.replicas)} of {release.replicas} new pods are Ready."
    if not workload.observed or workload.current is None:
        return Step(Stage.HOLDING, progress)
    if ready >= release.replicas:
        spec = {
            **release.restore,
            "replicas": release.replicas,
            "strategy": _surging(workload.deployment["spec"]["replicas"]),
        }
        change = _update(workload, release.model_copy(update={"stage": Stage.DRAINING}), spec)
        return Step(Stage.HOLDING, progress, (change,), ends_pods=True)
    if changes := _drop_gated_pods(workload, release):
        return Step(Stage.HOLDING, progress, changes)
    if (refusal := _no_room(workload, new, now)) is None:
        return Step(Stage.HOLDING, progress)
    if changes := _make_room(workload, release, for_cpu="cpu" in refusal):
        return Step(Stage.HOLDING, f"{progress} Making room for more.", changes, ends_pods=True)
    if any(pod.node and now < (pod.gone_by or 0) for pod in workload.records):
        return Step(Stage.HOLDING, f"{progress} An old pod is stopping, to make room.")
    return Step(Stage.HOLDING, f"{progress} The rest wait for room: {refusal}", stuck=True)


def _drop_gated_pods(workload: Workload, release: Release) -> tuple[Change, ...]:
    """They would use up a quota. With surplus replicas they stay, or new pods would take their place."""
    if workload.deployment["spec"]["replicas"] > release.replicas:
        return ()
    changes = []
    for each in workload.old_sets:
        own = [member for member in workload.members if member.pod.owner == each["metadata"]["uid"]]
        placed = sum(not member.pod.gated for member in own)
        # A controller that counts other pods than we do might delete a running one.
        if placed < each["spec"]["replicas"] and each.get("status", {}).get("replicas", 0) == len(own):
            changes.append(Change(Kind.REPLICA_SET, each, {"spec": {"replicas": placed}}))
    return tuple(changes)


def _no_room(workload: Workload, new: list[Member], now: float) -> str | None:
    """What a quota or the scheduler says against the next new pod."""
    for condition in (workload.current or {}).get("status", {}).get("conditions") or ():
        if (condition["type"], condition["status"]) == ("ReplicaFailure", "True"):
            return str(condition.get("message", ""))
    notices = (each.pod.unschedulable for each in new if not each.pod.node)
    return next((each.message for each in notices if each and now > each.since + _PATIENCE_SECONDS), None)


def _make_room(workload: Workload, release: Release, *, for_cpu: bool) -> tuple[Change, ...]:
    """Takes from the old pods the CPU that the Ready new ones have made spare.

    Always from the smallest, so that two processes at this step write to the same pod, and one of them fails.
    """
    serving = [each for each in workload.members if each.ready]
    spare = sum(each.held for each in serving) - release.load_millis
    old = [each for each in workload.members if each.outdated and each.pod.node]
    if spare < 0 or not old or not any(each.ready and not each.outdated for each in serving):
        return ()
    member = min(old, key=lambda each: (each.ready, each.held, each.name))
    pod = workload.pod(member)
    if not member.ready or member.held <= spare:
        return (Change(Kind.POD, pod, {}, Verb.DELETE),)
    # Less CPU is no cure for a lack of memory or for an anti-affinity, and leaves the pods uneven.
    if not (spare and for_cpu) or "cpu" in member.main.restarts_for:
        return ()
    share = member.held - spare
    if member.weight > share:
        return (Change(Kind.POD, pod, {"metadata": {"annotations": {names.WEIGHT: str(share)}}}),)
    cpu = {"cpu": format_cpu(share)}
    # A resize may not change the pod's QoS class.
    resources = {"requests": cpu} | (
        {"limits": cpu} if member.main.limit.cpu == member.main.request.cpu else {}
    )
    body = {"spec": {"containers": [{"name": member.main.name, "resources": resources}]}}
    return (Change(Kind.POD, pod, body, Verb.RESIZE),)


def _drain(workload: Workload, release: Release, now: float) -> Step:
    """The Deployment's own rollout removes the old pods. Until then it keeps our strategy."""
    current = workload.current["metadata"]["uid"] if workload.current else None
    ends = {
        each["metadata"]["uid"]: each["metadata"].get("deletionGracePeriodSeconds", 0)
        for each in workload.pods
    }
    left = sum(
        pod.owner != current
        and not pod.finished
        # A pod on a dead node never stops.
        and (pod.gone_by is None or now < pod.gone_by - ends[pod.uid] + _LONGEST_STOP_SECONDS)
        for pod in workload.records
    )
    if left or not workload.observed or any(each["spec"]["replicas"] for each in workload.old_sets):
        return Step(Stage.DRAINING, f"The new pods serve. Old pods yet to stop: {left}.")
    strategy = _difference(workload.deployment["spec"]["strategy"], release.restore.get("strategy") or {})
    change = _update(workload, release.model_copy(update={"stage": Stage.TIDYING}), {"strategy": strategy})
    change.body["metadata"]["annotations"] |= {names.ADOPTED: None, names.APPLIED: None}
    if labels_of(workload.deployment).get(names.MANAGED_BY_LABEL) == names.FIELD_MANAGER:
        change.body["metadata"]["labels"] = {names.MANAGED_BY_LABEL: None}
    return Step(Stage.DRAINING, "The old pods are gone.", (change,))


def _without_our_fields(item: Json) -> Json:
    """An empty list would leave the entries as they are."""
    entries = item["metadata"].get("managedFields") or ()
    return {"managedFields": [each for each in entries if each.get("manager") != names.FIELD_MANAGER] or [{}]}


def _tidy(workload: Workload) -> Step | None:
    """A ReplicaSet copies its Deployment's annotations, and `kubectl rollout undo` copies them back."""
    deployment = workload.deployment
    step = Step(Stage.TIDYING, "Removing the marks of semiflex.")
    if not workload.observed:
        return step
    changes = [change for each in workload.replica_sets if (change := _tidy_set(workload, each))]
    if not changes and workload.record:
        metadata = {"annotations": dict.fromkeys(_MARKS), **_without_our_fields(deployment)}
        changes = [Change(Kind.DEPLOYMENT, deployment, {"metadata": metadata})]
    return replace(step, changes=tuple(changes)) if changes else None


def _tidy_set(workload: Workload, replica_set: Json) -> Change | None:
    current = replica_set is workload.current
    # The current one would only get the record back while the Deployment has it.
    marks = set(_MARKS) - ({names.RELEASING} if current and workload.record else set())
    metadata: Json = {"annotations": dict.fromkeys(sorted(marks & annotations_of(replica_set).keys()))}
    if workload.record and is_gated(replica_set) and not replica_set["spec"]["replicas"]:
        template = ordinary_template(workload, replica_set, workload.record)
        if template == template_of(workload.deployment):
            # Being the older of two equal ones, it would take over, and replace every pod once more.
            return Change(Kind.REPLICA_SET, replica_set, {}, Verb.DELETE)
        if not workload.selects_by_our_label:
            metadata["labels"] = {names.APP_LABEL: None}
        spec = {"template": _difference(template_of(replica_set), template)}
        return Change(Kind.REPLICA_SET, replica_set, {"metadata": metadata, "spec": spec})
    return Change(Kind.REPLICA_SET, replica_set, {"metadata": metadata}) if metadata["annotations"] else None
