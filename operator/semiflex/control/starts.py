"""Decides which pods to start now: for empty shares, as twins of pods that must go, and as overflow."""

from dataclasses import dataclass

from semiflex.api.quantity import format_cpu, format_memory
from semiflex.control.app_view import Member
from semiflex.control.demand import largest_share
from semiflex.control.endpoints import Uptake
from semiflex.control.intent import open_nodes
from semiflex.control.overflow import overflow_sizes
from semiflex.control.resizes import resize, rigid
from semiflex.control.turn import Turn
from semiflex.control.writes import Action

# When a node arrives, the scheduler binds the overflow pod before we would have pinned another.
_BINDING_SECONDS = 3
# If pods keep arriving without our gate, asking for more would never end.
_MAX_STRAYS = 2


@dataclass(frozen=True, slots=True)
class Start:
    node: str | None  # None: the scheduler chooses
    share: int
    why: str
    replaces: Member | None = None
    surge: bool = False  # takes the extra pod of a rollout, and so needs no replica
    move: bool = False


def awaiting_binding(turn: Turn) -> bool:
    for member in turn.roles.floating:
        until = max(turn.planning.changed_at, member.placed_at) + _BINDING_SECONDS
        if turn.now < until:
            turn.wait(
                "Scheduling", f"The scheduler is looking for a node for the pod {member.name}.", until=until
            )
            return True
    return False


def strays(turn: Turn) -> list[Member]:
    """Unwanted pods that came without our gate, although the template has it."""
    pods = (*turn.roles.surplus, *turn.roles.floating)
    return [member for member in pods if member.pod.marks.placed_at is None and not member.outdated]


def choose_starts(turn: Turn) -> list[Start]:
    """Each start has its room set aside in the ledger."""
    if turn.planning.under_way or awaiting_binding(turn):
        return []
    if len(strays(turn)) >= _MAX_STRAYS and not turn.roles.gated and not turn.covered:
        turn.wait(
            "GateRemoved",
            "New pods arrive without semiflex's scheduling gate. Check the admission webhooks.",
            stuck=True,
        )
        return []
    twin = _rollout_step(turn) if turn.app.rolling else _replacement(turn)
    starts = [twin] if twin else []
    for node, share in turn.roles.missing.items():
        taken = twin is not None and twin.node == node
        if not taken and not _left_to_rollout(turn, share) and (start := _fill(turn, node, share)):
            starts.append(start)
    return starts + _overflow(turn)


def _may_move(turn: Turn) -> bool:
    """For a start that no unserved load is waiting for."""
    if turn.intent.back_off and turn.intent.backing_off(turn.now):
        turn.wait("BackingOff", turn.intent.back_off.message, until=turn.intent.back_off.until, stuck=True)
        return False
    if turn.ledger.moving >= turn.ledger.move_limit:
        turn.wait("WaitingForTurn", f"The pool moves at most {turn.ledger.move_limit} pods at a time.")
        return False
    return turn.on_fresh_data()


def urgent(turn: Turn) -> bool:
    ready = sum(member.ready for member in turn.app.members)
    return not turn.covered or ready < turn.app.demand.min_instances


def _reserve(turn: Turn, start: Start, *, owed: bool = False) -> Start:
    if start.node is not None:
        turn.ledger.claim(start.node, turn.app.cost(start.share), owed=owed)
    turn.ledger.moving += start.move
    return start


def _fill(turn: Turn, node: str, share: int) -> Start | None:
    app = turn.app
    if node not in open_nodes(app, turn.intent, turn.pool):
        turn.wait("Replanning", f"The node {node} can no longer take a pod of this app.")
        return None
    if app.spec.paused and sum(m.held for m in app.members if m.place and not turn.intent.rejects(m)) >= sum(
        turn.intent.goal.values()
    ):
        return None
    room = turn.ledger.free(node)
    fits = largest_share(app.demand, app.cost(share), share, room)
    # A pod that starts small and grows can take load off the very pod that it waits for.
    may_grow = not app.demand.even and app.spec.disruption.resize == "InPlace" and not app.spec.paused
    if fits < (min(app.demand.min_cpu, share) if may_grow else share) or not room.covers(app.cost(fits)):
        need = f"{format_cpu(share)} CPU and {format_memory(app.cost(share).memory)} of memory"
        turn.wait("WaitingForRoom", f"A new pod needs {need}, which {node} has yet to free.")
        turn.wants_room = True
        return None
    move = not urgent(turn)
    if move and not _may_move(turn):
        return None
    return _reserve(
        turn,
        Start(
            node, fits, "it takes over from a pod that will go" if move else "the load needs it", move=move
        ),
        owed=True,
    )


def spare_node(turn: Turn, share: int, beside: Member | None) -> str | None:
    """The old pod's own node if it has the room, else the one where the new pod is likeliest to stay."""
    app, pool, ledger = turn.app, turn.pool, turn.ledger
    need, candidates = app.cost(share), open_nodes(app, turn.intent, pool)
    if beside and beside.place in candidates and ledger.spare(beside.place).covers(need):
        return beside.place
    ours = {member.place for member in app.members} | set(turn.intent.goal) | set(turn.intent.target)

    def drawbacks(name: str) -> tuple[object, ...]:
        node = pool.nodes[name]
        below_ceiling = ledger.spare(name) - (node.allocatable - pool.ceiling(node))
        return not below_ceiling.covers(need), not ledger.view.pods.anchors[name], below_ceiling.cpu, name

    return min(
        (name for name in candidates - ours if ledger.spare(name).covers(need)), key=drawbacks, default=None
    )


def _replacement(turn: Turn) -> Start | None:
    """A twin for one pod that needs another size and cannot be resized."""
    if turn.roles.twins or turn.app.spec.paused or not turn.planning.answered:
        return None
    goal = turn.intent.goal
    wrong = [
        m for m in turn.roles.holders.values() if rigid(turn.app, m) and m.main.request.cpu != goal[m.place]
    ]
    for old in sorted(wrong, key=lambda member: member.held - goal[member.place]):
        share, move = goal[old.place], not urgent(turn)
        if obstacle := turn.app.protects(old):
            turn.wait(*obstacle, stuck=True)
            continue
        if turn.weights[old.uid] > share:
            turn.wait("CarryingLoad", f"The pod {old.name} keeps its CPU until other pods can take its load.")
            continue
        node = spare_node(turn, share, old)
        if node is None and share < old.held:
            turn.wait(
                "NoSpareRoom", f"No node has room for a smaller successor of the pod {old.name}.", stuck=True
            )
        elif _may_move(turn) if move or turn.intent.backing_off(turn.now) else True:
            return _reserve(
                turn,
                Start(node, share, f"it replaces {old.name}, which is not resized in place", old, move=move),
            )
    return None


def _next_to_go(turn: Turn) -> list[Member]:
    """The old pods that the Deployment could delete next, best choice first."""
    roles = turn.roles
    old = [m for m in turn.app.members if m.outdated and not m.pod.gated and m.uid not in roles.twins]
    oldest = min(((member.set_created, member.revision) for member in old), default=None)
    return sorted(
        (member for member in old if (member.set_created, member.revision) == oldest),
        key=lambda member: (member.ready, member not in roles.surplus, turn.weights[member.uid], member.name),
    )


def _must_carry(turn: Turn, old: Member) -> int:
    # A plain Service sends an equal part to every Ready pod, whatever its weight.
    whole = turn.app.demand.even and not turn.covered
    return old.held if whole and old.ready else turn.weights[old.uid]


def _left_to_rollout(turn: Turn, share: int) -> bool:
    """A rollout that is going well will bring this pod anyway, as the twin of one that must go."""
    roles = turn.roles
    if not turn.app.rolling or urgent(turn) or turn.slow:
        return False
    going = [
        m for m in roles.surplus if m.outdated and m.uid not in roles.twins and _must_carry(turn, m) <= share
    ]
    return len(going) >= len(roles.missing)


def _rollout_step(turn: Turn) -> Start | None:
    """The Deployment deletes an old pod as soon as a new one is available, so each new one is a twin."""
    app, roles = turn.app, turn.roles
    turn.wait(
        "RollingOut",
        f"{sum(m.outdated and not m.pod.gated for m in app.members)} pods still have an earlier template.",
    )
    placed = sum(not member.pod.gated for member in app.members)
    spare_pods = sum(not member.outdated for member in roles.gated)
    assert app.deployment is not None
    if (
        not spare_pods
        or placed > app.deployment.replicas
        or any(not twin.ready for twin in roles.twins.values())
    ):
        return None
    if placed < app.deployment.replicas and roles.missing and urgent(turn):
        return None  # the pod is needed for one that was lost
    if turn.traffic.uptake is Uptake.PENDING and turn.covered:
        turn.wait("WaitingForBalancer", turn.traffic.waiting_for, until=turn.now + 5)
        return None
    if turn.reweighing or (turn.covered and not turn.on_fresh_data()):
        return None
    if old := next(iter(_next_to_go(turn)), None):
        return _twin_of(turn, old)
    if roles.missing or any(member.new and not member.pod.gated for member in app.members):
        return None
    # The rollout began with more replicas than the goal has, and lowering them now could delete any pod.
    least = app.demand.min_cpu if not app.demand.even else max(turn.weights.values())
    return _reserve(
        turn,
        Start(spare_node(turn, least, None), max(least, 1), "the rollout waits for one more pod", surge=True),
    )


def _twin_of(turn: Turn, old: Member) -> Start:
    app, why = turn.app, f"it replaces {old.name} in a rollout"
    least = _must_carry(turn, old)
    if turn.roles.holders.get(old.place) is old:
        share = max(turn.intent.goal[old.place], least)
    else:
        share = max(least, app.demand.min_cpu, old.held if app.demand.even or not old.place else 0)
        for node, planned in turn.roles.missing.items():
            usable = node in open_nodes(app, turn.intent, turn.pool) and turn.ledger.free(node).covers(
                app.cost(planned)
            )
            if planned >= least and usable:
                return _reserve(turn, Start(node, planned, why, old, surge=True), owed=True)
    return _reserve(turn, Start(spare_node(turn, share, old), share, why, old, surge=True))


def _overflow(turn: Turn) -> list[Start]:
    if not turn.planning.answered:
        return []
    sizes = overflow_sizes(turn)
    waiting = sorted(turn.roles.floating, key=lambda member: (-member.held, member.name))
    for member, size in zip(waiting, sizes, strict=False):
        if member.main.request.cpu != size and turn.may(Action.PLACE):
            turn.writes.append(resize(turn.app, member, size, Action.PLACE))
    joining = (
        any(turn.now < node.created + 30 and node.joining for node in turn.pool.nodes.values())
        if sizes
        else False
    )
    if joining:
        turn.wait("NodesJoining", "A new node is about to become usable.", until=turn.now + 1)
        return []
    return [Start(None, size, "no node has room for it") for size in sizes[len(waiting) :]]
