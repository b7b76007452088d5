"""Load that has no room becomes an ordinary Unschedulable pod, which is what a node autoscaler acts on."""

from semiflex.api.schema import Json
from semiflex.control.demand import largest_share
from semiflex.control.requests import NOTHING, Resources
from semiflex.control.turn import Turn
from semiflex.planner.model import Shortfall

_MAX_PODS = 10
_UNKNOWN_NODE_CPU = 1000  # for a pool without nodes: small enough for any, and it can grow once it is there


def overflow_sizes(turn: Turn) -> list[int]:
    """The shares of the pods that the scheduler should be looking for nodes for, largest first."""
    app, unplaced, target = turn.app.demand, turn.planning.unplaced, turn.intent.target
    if unplaced is None or unplaced.reason is Shortfall.INSTANCE_LIMIT:
        return []
    nodes = turn.pool.nodes
    # A pod that runs on past the thresholds is no reason for a new node. One on a leaving node is.
    staying = [
        m
        for m in turn.roles.surplus
        if m.place in nodes and nodes[m.place].usable and not turn.intent.rejects(m)
    ]
    rest = unplaced.cpu - sum(member.held for member in staying)
    lacking = app.min_instances - len(target) - len(staying)
    largest = min(_largest_on_a_new_node(turn), app.max_cpu or app.demand, app.survivable_share)
    count = max(-(-rest // max(largest, 1)), lacking)
    count = min(count, _MAX_PODS, (app.max_instances or len(target) + count) - len(target))
    return [max(min(largest, rest - index * largest), app.min_cpu) for index in range(count)]


def _largest_on_a_new_node(turn: Turn) -> int:
    app, pool, daemons = turn.app, turn.pool, turn.ledger.view.pods.daemons
    names = pool.eligible(app.template.rules) or pool.nodes.keys()
    rooms = {pool.ceiling(pool.nodes[name]) - daemons.get(name, NOTHING) for name in names}
    fitting = (largest_share(app.demand, app.cost(app.need), app.need, room) for room in rooms)
    return max((share for share in fitting if share > 0), default=_UNKNOWN_NODE_CPU)


def confinement(turn: Turn, need: Resources) -> Json:
    """A node term that keeps an unpinned pod in the pool, under its thresholds and away from its siblings."""
    pool, view = turn.pool, turn.ledger.view
    avoid = {member.place for member in turn.app.members if member.place} | set(turn.intent.goal)
    avoid.update(refusal.node for refusal in turn.intent.refusals if refusal.reason != "Scheduler")
    for name, node in pool.nodes.items():
        kept_free = node.allocatable - pool.ceiling(node)
        if view.free(node).covers(need) and not (
            node.leaving is None and (turn.ledger.spare(name) - kept_free).covers(need)
        ):
            avoid.add(name)
    return {
        "matchExpressions": [requirement.to_json() for requirement in pool.fence],
        # A field requirement takes a single value.
        "matchFields": [
            {"key": "metadata.name", "operator": "NotIn", "values": [name]} for name in sorted(avoid)
        ],
    }
