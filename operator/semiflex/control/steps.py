"""The next steps for one app that are safe now. Nothing here relies on an earlier cycle having finished."""

from semiflex.api import names
from semiflex.api.schema import Json
from semiflex.control import manifests
from semiflex.control.app_view import AppView
from semiflex.control.cluster import Kind
from semiflex.control.objects import Deployment
from semiflex.control.placing import place_pods
from semiflex.control.removals import evict, removable
from semiflex.control.resizes import resize_pods
from semiflex.control.starts import choose_starts, strays
from semiflex.control.turn import SLOW_SECONDS, Turn
from semiflex.control.weights import weigh
from semiflex.control.writes import Action, Event, Verb, create, write_to


def take_steps(turn: Turn) -> None:
    deployment = turn.app.deployment
    weigh(turn)
    if deployment is None:
        _create_deployment(turn)
        return
    if deployment.deleting:
        turn.wait("DeploymentDeleted", "The Deployment is being deleted, and will be made anew.", stuck=True)
        return
    if deployment.failure is not None:
        turn.wait("PodsRefused", deployment.failure, stuck=True)
    _watch_starting_pods(turn)
    resize_pods(turn)
    if _apply_template(turn, deployment):
        return
    # Until its controller has caught up, we cannot tell which pods are of the newest template.
    if deployment.observed:
        _start_and_stop(turn, deployment)
    else:
        turn.wait("WaitingForPod", "The Deployment has yet to create a pod.")
    _keep_budget(turn)


def _watch_starting_pods(turn: Turn) -> None:
    limit = turn.pool.spec.disruption.start_timeout_seconds
    for member in (*turn.roles.holders.values(), *turn.roles.understudies):
        if member.ready:
            continue
        age, notice = turn.now - member.placed_at, member.pod.unschedulable
        turn.slow |= age > SLOW_SECONDS
        turn.wake(member.placed_at + SLOW_SECONDS + 1)
        if notice and not member.pod.node:
            message = f"The pod {member.name} is not scheduled: {notice.message}"
            turn.wait("Unschedulable", message, until=turn.now + 1 if member.place else 0, stuck=turn.slow)
        elif member.new and age < limit:
            turn.wait(
                "Starting",
                f"The pod {member.name} is starting on {member.place}.",
                until=member.placed_at + limit,
            )
        else:
            turn.wait("PodNotReady", f"The pod {member.name} on {member.place} is not Ready.", stuck=True)


def _manifest(app: AppView, replicas: int, generation: int) -> Json:
    """The write's precondition makes the generation certain, so any other shows that someone else wrote."""
    manifest, stamp = app.template.manifest, {names.APPLIED: f"{app.template.digest}/{generation}"}
    return {
        **manifest,
        "metadata": {**manifest["metadata"], "annotations": stamp},
        "spec": {**manifest["spec"], "replicas": replicas},
    }


def _create_deployment(turn: Turn) -> None:
    """Its pods wait at the gate while the plan is made, and show what admission adds to them."""
    turn.wait("WaitingForPod", "The Deployment has yet to create a pod.")
    if turn.may(Action.APPLY):
        replicas = max(len(turn.intent.goal), min(turn.app.demand.min_instances, len(turn.pool.nodes)), 1)
        turn.writes.append(create(Kind.DEPLOYMENT, Action.APPLY, _manifest(turn.app, replicas, 1)))


def _apply_template(turn: Turn, deployment: Deployment) -> bool:
    app, roles = turn.app, turn.roles
    if app.in_step:
        return False
    edited = not deployment.applied.endswith(f"/{deployment.generation}")
    # A rollout cannot lower the replica count, so a removal that is nearly done finishes first.
    idle = [member for member in roles.surplus if member.ready and not member.weight]
    draining = any(
        turn.now < (m.pod.marks.lowered_at or 0) + manifests.drain_seconds(app.spec) + 5 for m in idle
    )
    placed = sum(not member.pod.gated for member in app.members)
    leftover = (
        placed > 0 and deployment.replicas > placed + len(roles.missing) and turn.planning.unplaced is None
    )
    patient = not (edited or app.rolling or turn.stuck or turn.refused) and app.immovable() is None
    if patient and (leftover or draining):
        turn.wait("FinishingMove", "The new template waits for a removal to finish.", until=turn.now + 1)
        return False
    if not turn.may(Action.APPLY):
        return False
    replicas = max(deployment.replicas, placed - len(roles.twins), 1) if edited else deployment.replicas
    if edited:
        event = Event(
            "Restored", "The Deployment was edited. The fields that semiflex owns follow the app again."
        )
    else:
        event = Event("Updated", "Applied the app's template to the Deployment.")
    body = _manifest(app, replicas, deployment.generation + 1)
    turn.writes.append(write_to(deployment, Kind.DEPLOYMENT, Action.APPLY, Verb.APPLY, body, event))
    return True


def _start_and_stop(turn: Turn, deployment: Deployment) -> None:
    app, roles, replicas = turn.app, turn.roles, deployment.replicas
    starts, going = choose_starts(turn), removable(turn)
    # In a rollout, an old pod and its twin are one replica.
    kept = len(app.members) - len(roles.gated) - (len(roles.twins) if app.rolling else 0)
    # Evicting a stray could bring another. Where it is the ReplicaSet's next choice, fewer replicas end it.
    stray = next((member for member in strays(turn) if member in going), None)
    if stray and not app.rolling and not roles.gated and all(m.weight or m is stray for m in app.members):
        kept, going = kept - 1, []
    place_pods(turn, starts, replicas - kept)
    counted = [start for start in starts if not start.surge]
    least = max(kept + len(counted), 1)
    most = max(least + len(roles.missing.keys() - {start.node for start in counted}), 1)
    if replicas < least:
        _scale(turn, deployment, least)
    elif replicas > most and not app.rolling and turn.planning.answered:
        # Only once the ReplicaSet has replaced an evicted pod is it sure to delete the gated one.
        if len(app.members) >= replicas or deployment.failure is not None:
            _scale(turn, deployment, most)
        else:
            turn.wait("WaitingForPod", "The Deployment has yet to create a pod.")
    elif going:
        evict(turn, going[0])


def _scale(turn: Turn, deployment: Deployment, replicas: int) -> None:
    if turn.may(Action.SCALE):
        digest, _, generation = deployment.applied.partition("/")
        stamp = (
            {names.APPLIED: f"{digest}/{deployment.generation + 1}"}
            if generation == str(deployment.generation)
            else {}
        )
        body = {"metadata": {"annotations": stamp}, "spec": {"replicas": replicas}}
        turn.writes.append(write_to(deployment, Kind.DEPLOYMENT, Action.SCALE, Verb.PATCH, body))


def _keep_budget(turn: Turn) -> None:
    """An eviction fails where two budgets cover a pod, so ours gives way to any other."""
    app = turn.app
    wanted = app.spec.disruption.budget == "Auto" and not app.other_budgets
    if app.own_budget and not wanted:
        if turn.may(Action.PROTECT):
            turn.writes.append(write_to(app.own_budget, Kind.BUDGET, Action.PROTECT, Verb.DELETE, {}))
    elif (
        wanted
        and not app.own_budget
        and any(member.ready for member in app.members)
        and turn.may(Action.PROTECT)
    ):
        turn.writes.append(create(Kind.BUDGET, Action.PROTECT, manifests.budget(app.app)))
