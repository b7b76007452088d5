"""What apps and pools report. No message holds a clock, so that a settled cluster gets no writes."""

from collections.abc import Iterable, Sequence

from semiflex.api.app import AppStatus, Conflict, InstanceStatus
from semiflex.api.pool import PoolStatus
from semiflex.api.quantity import format_cpu
from semiflex.api.schema import Condition, Json, Model
from semiflex.control.app_view import AppView, Member, Obstacle
from semiflex.control.cluster import Kind
from semiflex.control.consolidation import CONSOLIDATING
from semiflex.control.endpoints import TrafficReport, Verdict
from semiflex.control.intent import shares
from semiflex.control.objects import AppResource, PoolResource
from semiflex.control.resizes import request_for
from semiflex.control.snapshot import DEFAULT_POOL, PoolView, Sidelined
from semiflex.control.turn import Turn
from semiflex.control.writes import Action, Event, Verb, Write, write_to
from semiflex.planner import Assessment, Shortfall

READY = "Ready"
SETTLED = "Settled"
MOVABLE = "Movable"
OWNS_ITS_DEPLOYMENT = "OwnsItsDeployment"
LOAD_MEASURED = "LoadMeasured"
RESIZABLE = "Resizable"
WHOLE_CORES = "WholeCores"

_MAX_MESSAGE = 1000
# These pass by themselves, so they are worth a condition but not an event.
_ROUTINE = frozenset(
    {"Starting", "WaitingForPod", "Planning", "Checking", "Resizing", "Draining", "WarmingUp", "Scheduling"}
    | {"CarryingLoad", "WaitingForRoom", "WaitingForTurn", "RollingOut", "Converging", "Replanning"}
    | {"NodesJoining", "WaitingForBalancer", "Adopting", "Releasing", "Released"}
)


def _conditions(
    old: Sequence[Condition], verdicts: Iterable[Verdict], keep: Sequence[str], now: float
) -> tuple[Condition, ...]:
    before = {condition.type: condition for condition in old}
    new = {kind: before[kind] for kind in keep if kind in before}
    for verdict in verdicts:
        earlier = before.get(verdict.type)
        unchanged = earlier is not None and (earlier.status == "True") == verdict.holds
        new[verdict.type] = Condition(
            type=verdict.type,
            status="True" if verdict.holds else "False",
            reason=verdict.reason,
            message=verdict.message[:_MAX_MESSAGE],
            last_transition_time=earlier.last_transition_time if earlier and unchanged else now,
        )
    return tuple(sorted(new.values(), key=lambda condition: (condition.type != READY, condition.type)))


def _events(old: Sequence[Condition], new: Sequence[Condition]) -> list[Event]:
    before = {condition.type: condition for condition in old}
    events = {}
    for condition in new:
        earlier, holds = before.get(condition.type), condition.status == "True"
        if earlier and (earlier.status, earlier.reason) == (condition.status, condition.reason):
            continue
        if condition.type == CONSOLIDATING:
            if holds or condition.reason == "NoSpareRoom":
                events[condition.reason] = Event(
                    CONSOLIDATING if holds else condition.reason, condition.message
                )
        elif condition.type == READY if holds else condition.reason not in _ROUTINE:
            events[condition.reason] = Event(condition.reason, condition.message, warning=not holds)
    return list(events.values())


def _patch(old: Model, new: Model) -> Json:
    """A merge patch of what differs. An empty list is left out of the stored status."""
    before, after = old.to_json(), new.to_json()
    changed = (key for key in (*before, *after) if before.get(key) != after.get(key))
    return {"status": {key: _replacing(before.get(key), after.get(key)) for key in changed}}


def _replacing(old: object, new: object) -> object:
    if isinstance(old, dict) and isinstance(new, dict):
        return {**dict.fromkeys(old), **new}  # a merge would keep the keys that went
    return None if new == [] else new


def status_write(resource: AppResource | PoolResource, status: AppStatus | PoolStatus) -> Write | None:
    if status == resource.status:
        return None
    kind = Kind.APP if isinstance(resource, AppResource) else Kind.POOL
    events, note = _events(resource.status.conditions, status.conditions), ""
    if isinstance(resource, AppResource) and isinstance(status, AppStatus):
        new = (each for each in status.refusals if each not in resource.status.refusals)
        events += [
            Event("NodeRefused", f"Avoiding the node {each.node}. {each.message}", True) for each in new
        ]
        if status.move_back_off and status.move_back_off != resource.status.move_back_off:
            events.append(Event("MoveGivenUp", status.move_back_off.message, True))
        note = _new_goal(resource.status, status)
    write = write_to(resource, kind, Action.REPORT, Verb.STATUS, _patch(resource.status, status), *events)
    return write.noted(note)


def _new_goal(old: AppStatus, new: AppStatus) -> str:
    if (old.target, old.detour) == (new.target, new.detour):
        return ""
    goal = ", ".join(f"{format_cpu(each.cpu_millis)} on {each.node}" for each in new.detour or new.target)
    return f"Planned {'a detour over' if new.detour else 'the shares'} {goal or 'of no instance'}."


def _instances(members: Iterable[Member]) -> tuple[InstanceStatus, ...]:
    return tuple(
        InstanceStatus(pod=m.name, node=m.place, cpu=format_cpu(m.held), weight=m.weight, ready=m.ready)
        for m in sorted(members, key=lambda member: (member.place, member.name))
        if m.place
    )


def at_target(turn: Turn) -> bool:
    roles, goal = turn.roles, turn.intent.target
    return (
        len(turn.app.members) == len(roles.holders) == len(goal) > 0
        and not turn.intent.detour
        and all(_has_share(turn.app, member, goal[member.place]) for member in turn.app.members)
    )


def _has_share(app: AppView, member: Member, share: int) -> bool:
    sized = member.main.request == member.main.promised == request_for(app, member, share)
    return member.weight == share and member.ready and sized and not member.resizing


def _why_not_settled(turn: Turn) -> Obstacle | None:
    app, unplaced = turn.app, turn.planning.unplaced
    if turn.stuck:
        return turn.obstacles[0]
    if turn.planning.error and not turn.planning.answered:
        return Obstacle("PlanFailed", turn.planning.error)
    if (
        app.spec.paused
        and (sum(turn.intent.target.values()) != app.need or not at_target(turn))
        and not turn.obstacles
    ):
        return Obstacle("Paused", "spec.paused is true, so the pods keep their size and place.")
    if unplaced and turn.planning.answered:
        message = f"{format_cpu(unplaced.cpu)} CPU has no room: " if unplaced.cpu else ""
        message += f"{unplaced.message.rstrip('.')}."
        if app.adopting and app.template.solitary and unplaced.reason is not Shortfall.INSTANCE_LIMIT:
            why = "Its pod anti-affinity keeps new pods off the nodes of those from before the adoption"
            return Obstacle(unplaced.reason.value, f"{why}, which serve on. It needs more nodes with room.")
        if app.adopting and turn.pool.nodes and unplaced.reason in (Shortfall.TOO_LARGE, Shortfall.NO_ROOM):
            need = f"{format_cpu(unplaced.cpu)} CPU has no room beside the pods from before the adoption"
            return Obstacle(Shortfall.NO_ROOM.value, f"{need}, which serve on. It needs a spare node.")
        if not turn.pool.nodes:
            taken = "".join(
                f" {name} has {count} that it selects." for name, count in turn.pool.lost_to.items()
            )
            message += f" The pool {turn.pool.name} has no nodes.{taken}"
        elif turn.intent.refusals and unplaced.reason is not Shortfall.INSTANCE_LIMIT:
            last = turn.intent.refusals[-1]
            message += f" The node {last.node} did not suit a pod: {last.message}"
        return Obstacle(unplaced.reason.value, message)
    if turn.obstacles:
        return turn.obstacles[0]
    if not turn.planning.answered:
        return Obstacle("Planning", "The plan is being made.")
    replicas, conflict = app.deployment.replicas if app.deployment else 0, turn.intent.conflict
    if conflict and (turn.intent.gives_way or app.autoscalers):
        return Obstacle(conflict.reason, conflict.message)
    if not at_target(turn) or app.rolling or replicas != len(turn.intent.target):
        return Obstacle("Converging", "The pods are being brought to the target.")
    return None


def _ready(turn: Turn, obstacle: Obstacle | None) -> Verdict:
    app = turn.app
    count, least = sum(member.ready for member in app.members), app.demand.min_instances
    pods = f"{count} Ready pod{'' if count == 1 else 's'}"
    if app.served >= app.need and count >= least:
        return Verdict(
            READY, True, "LoadServed", f"The load of {format_cpu(app.app.load)} CPU is served by {pods}."
        )
    reason, cause = obstacle or ("Converging", "")
    served = f"{format_cpu(min(app.served, app.need))} of {format_cpu(app.need)} CPU is served by {pods}"
    served += f", of at least {least}" if count < least > 1 else ""
    degraded = app.has_served and (reason in _ROUTINE or reason == "PodNotReady")
    return Verdict(READY, False, "Degraded" if degraded else reason, f"{served}. {cause}".strip())


def _movable(turn: Turn) -> list[Verdict]:
    """Present only while something pins the pods."""
    app, back_off = turn.app, turn.intent.back_off
    obstacle = app.immovable() or next(filter(None, map(app.protects, app.members)), None)
    if obstacle is None and back_off and turn.intent.backing_off(turn.now):
        obstacle = Obstacle("BackingOff", back_off.message)
    return [Verdict(MOVABLE, False, *obstacle)] if obstacle else []


def _resizable(app: AppView) -> list[Verdict]:
    """Present only while the pods overrule `resize: InPlace`."""
    if app.resizes_in_place or app.spec.disruption.resize == "Replace":
        return []
    container = next(filter(app.restarts, app.members)).main
    resource = "cpu" if "cpu" in container.restarts_for else "memory"
    message = (
        f"The container {container.name} has the resizePolicy RestartContainer for {resource}, "
        "so each new share takes a new pod."
    )
    return [Verdict(RESIZABLE, False, "RestartContainer", message)]


def _whole_cores(turn: Turn) -> list[Verdict]:
    """No Node shows its CPU manager's policy, so this goes by what the template asks for."""
    cores = turn.app.template.exclusive_cores
    if not cores or not any(share % 1000 for share in turn.intent.target.values()):
        return []
    message = (
        "The template is Guaranteed with whole cores, and a share is not whole. On a node with the static "
        "CPU manager that pod gets no cores of its own. To keep them, set spec.instances.minCpu and maxCpu "
        f"to the same whole number, such as {cores}."
    )
    return [Verdict(WHOLE_CORES, False, "FractionalShare", message)]


def _conflicts(conflict: Conflict | None) -> list[Verdict]:
    return [Verdict(OWNS_ITS_DEPLOYMENT, False, conflict.reason, conflict.message)] if conflict else []


def _measured(app: AppResource) -> list[Verdict]:
    load = app.status.load if app.spec and app.spec.load else None
    return [Verdict(LOAD_MEASURED, load.measured, load.reason, load.message)] if load else []


def app_status(turn: Turn) -> AppStatus:
    resource, intent = turn.app.app, turn.intent
    obstacle = _why_not_settled(turn)
    ready = _ready(turn, obstacle)
    settled = Verdict(SETTLED, obstacle is None, *(obstacle or ("AtTarget", "The pods match the plan.")))
    verdicts = (
        ready,
        settled,
        *_movable(turn),
        *_resizable(turn.app),
        *_whole_cores(turn),
        *_conflicts(intent.conflict),
        *_measured(resource),
        *turn.traffic.verdicts,
    )
    # Whoever waits for Ready at this generation should then find the new shares, not the old ones.
    caught_up = obstacle is None or not ready.holds or obstacle.reason not in _ROUTINE or turn.slow
    serving = sum(member.ready for member in turn.app.members)
    return AppStatus(
        observed_generation=resource.generation if caught_up else resource.status.observed_generation,
        instances=_instances(turn.app.members),
        ready_instances=f"{serving}/{len(intent.target)}",
        target=shares(intent.target),
        detour=shares(intent.detour),
        refusals=intent.refusals,
        move_back_off=intent.back_off,
        conflict=intent.conflict,
        load=resource.status.load,
        conditions=_conditions(resource.status.conditions, verdicts, turn.traffic.undecided, turn.now),
    )


def sidelined_status(app: Sidelined, traffic: TrafficReport, now: float) -> AppStatus:
    old = app.app.status
    verdicts = (
        Verdict(READY, False, *app.obstacle),
        Verdict(SETTLED, False, *app.obstacle),
        *traffic.verdicts,
    )
    update = {
        "observed_generation": app.app.generation,
        "instances": _instances(app.members),
        "ready_instances": f"{sum(member.ready for member in app.members)}/{len(old.target)}",
        "conditions": _conditions(old.conditions, verdicts, traffic.undecided, now),
    }
    return old.model_copy(update=update)


def nodes_used(view: PoolView) -> int:
    return len({member.place for app in view.apps for member in app.members} & view.pool.nodes.keys())


def pool_status(
    view: PoolView,
    resource: PoolResource,
    assessment: Assessment | None,
    consolidating: Verdict | None,
    error: str | None,
    now: float,
) -> PoolStatus:
    pool = view.pool
    if resource.error or error:
        ready = Verdict(
            READY, False, "InvalidSpec" if resource.error else "PlanFailed", resource.error or error or ""
        )
    elif not pool.nodes:
        ready = Verdict(READY, False, "NoNodes", "No node belongs to the pool.")
    else:
        ready = Verdict(
            READY, True, "HasNodes", f"{pool.usable_count} of {len(pool.nodes)} nodes can take pods."
        )
    was_dry = any(each.reason == "DryRun" for each in resource.status.conditions)
    kept = [] if was_dry else [CONSOLIDATING]  # until the first review
    verdicts = [ready, *filter(None, [consolidating])]
    if pool.lost_to and pool.name != DEFAULT_POOL:
        lost = ", ".join(f"{count} to {name}" for name, count in sorted(pool.lost_to.items()))
        verdicts.append(
            Verdict("OwnsItsNodes", False, "Overlap", f"Nodes that it selects belong to older pools: {lost}.")
        )
    return PoolStatus(
        observed_generation=resource.generation,
        nodes=len(pool.nodes),
        nodes_used=nodes_used(view),
        lower_bound=assessment.lower_bound if assessment else None,
        single_instance_nodes=assessment.single_instance_nodes if assessment else None,
        conditions=_conditions(resource.status.conditions, verdicts, kept, now),
    )
