"""The one place that ends pods: weight 0, the drain, then the Eviction API, which honours budgets."""

from semiflex.api import names
from semiflex.control.app_view import Member
from semiflex.control.cluster import Kind
from semiflex.control.overflow import overflow_sizes
from semiflex.control.resizes import extra_room, rigid
from semiflex.control.starts import awaiting_binding, spare_node
from semiflex.control.turn import SLOW_SECONDS, Turn
from semiflex.control.writes import Action, Event, Verb, write_to


def removable(turn: Turn) -> list[Member]:
    """The pods that nothing depends on any more, those that never served first."""
    roles = turn.roles
    found = []
    if turn.planning.answered and not awaiting_binding(turn):
        by_size = sorted(roles.floating, key=lambda member: (-member.held, member.name))
        found += by_size[len(overflow_sizes(turn)) :]
    found += [twin for twin in roles.understudies if _outgrown(turn, twin)]
    for member in sorted(roles.surplus, key=lambda member: (not member.new, member.ready, member.name)):
        # In a rollout the Deployment deletes the old pods, and would only replace one that we evicted.
        if turn.intent.rejects(member) or (not turn.app.rolling and _dispensable(turn, member)):
            found.append(member)
    return found


def _outgrown(turn: Turn, twin: Member) -> bool:
    """Its old pod has gained load that it cannot take over, or has lost the share that it was meant for."""
    old = turn.roles.original(turn.app, twin)
    if old is None or (old in turn.roles.surplus and not turn.app.rolling and not turn.weights[old.uid]):
        return True
    load = turn.weights[old.uid]
    if not twin.place:
        # Its affinity was written for the room of that time, and cannot be changed.
        share = max(load, turn.intent.goal.get(old.place, 0), turn.app.demand.min_cpu)
        share = max(share, old.held) if turn.app.demand.even or not old.place else share
        retry = twin.pod.unschedulable is not None and turn.now > twin.placed_at + SLOW_SECONDS
        if retry and spare_node(turn, share, old):
            return True
    if load <= twin.main.request.cpu:
        return False
    return rigid(turn.app, twin) or not turn.ledger.spare(twin.place).covers(extra_room(turn.app, twin, load))


def _dispensable(turn: Turn, member: Member) -> bool:
    app = turn.app
    if not turn.planning.answered:
        return False
    node = turn.pool.nodes.get(member.place)
    if not member.new and (node is None or node.ready) and (obstacle := app.protects(member)):
        turn.wait(*obstacle, stuck=True)
        return False
    if member.ready:
        others = sum(each.ready for each in app.members) - 1
        if turn.weights[member.uid] or not turn.covered or others < app.demand.min_instances:
            turn.wait(
                "CarryingLoad",
                f"The pod {member.name} on {member.place} stays until others can take its place.",
            )
            return False
    return not turn.reweighing and turn.drained(member)


def evict(turn: Turn, member: Member) -> None:
    if member.ready:
        if turn.ledger.stopping >= turn.ledger.move_limit:
            turn.wait("WaitingForTurn", f"The pool moves at most {turn.ledger.move_limit} pods at a time.")
            return
        if not turn.on_fresh_data():
            return
    if not turn.may(Action.EVICT):
        return
    if member.pod.node and not member.pod.marks.drained:
        label = {"metadata": {"labels": {names.DRAINED_LABEL: "true"}}}
        turn.writes.append(write_to(member.pod, Kind.POD, Action.EVICT, Verb.PATCH, label))
    where = f" from {member.place}" if member.place else ""
    event = Event("Evicted", f"Evicted the pod {member.name}{where}: {_why(turn, member)}.")
    turn.writes.append(write_to(member.pod, Kind.POD, Action.EVICT, Verb.EVICT, {}, event))
    turn.ledger.stopping += member.ready


def _why(turn: Turn, member: Member) -> str:
    node = turn.pool.nodes.get(member.place)
    if turn.intent.rejects(member):
        refusal = next(each for each in turn.intent.refusals if each.node == member.pod.marks.placed_on)
        return f"the node did not take it ({refusal.message.rstrip('.')})"
    if turn.roles.superseded(member):
        return f"{turn.roles.twins[member.uid].name} has taken its place"
    if not member.place:
        return "the load that it stood for has room now"
    if node is None:
        return "the node is not in the app's pool"
    if not node.usable:
        return f"the node {node.leaving or 'is not Ready'}"
    return "the plan has no share for it there, and it carries no load"
