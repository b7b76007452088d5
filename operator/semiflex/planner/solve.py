"""The planner's entry points."""

from collections.abc import Callable

from semiflex.planner.check import violations
from semiflex.planner.flow import Flow, shrink
from semiflex.planner.layout import Layout
from semiflex.planner.limits import checked_pool
from semiflex.planner.model import Assessment, Cost, Plan, PlanningError, Problem, Shortfall, Unplaced
from semiflex.planner.pool import Pool, ceil_div

ALGORITHMS = ("search", "mem-worst-fit")


def plan(
    problem: Problem,
    algorithm: str = "search",
    *,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Plan:
    if algorithm not in ALGORITHMS:
        raise PlanningError(f"no algorithm is named {algorithm!r}")
    pool = checked_pool(problem)
    layout = Layout(pool)
    index = {rule.app.name: rule for rule in pool.rules}
    for old in problem.current:
        rule, node = index.get(old.app), pool.node_index.get(old.node)
        if rule and node is not None and pool.usable[node] and pool.allows(rule, node):
            share = min(old.cpu, rule.cap, rule.room(layout.free_cpu[node], layout.free_memory[node]))
            if share >= rule.floor:
                layout.put(rule.index, node, share)
    for rule in pool.rules:
        shrink(layout, rule.index)
    unplaced = []
    for rule in sorted(pool.rules, key=lambda rule: -rule.memory):
        app = rule.index
        Flow(layout).grow(app, rule.demand, rule.cap)
        for node in range(len(pool.cpu)):
            if layout.is_complete(rule) or len(layout.shares[app]) >= rule.most:
                break
            room = rule.room(layout.free_cpu[node], layout.free_memory[node])
            share = min(room, rule.cap, max(rule.demand - layout.served[app], rule.floor))
            fits = share >= max(rule.floor, min(rule.demand, 1)) and layout.free_pods[node] > 0
            if fits and node not in layout.shares[app] and pool.usable[node] and pool.allows(rule, node):
                layout.put(app, node, share)
        shrink(layout, app)
        if not layout.is_complete(rule):
            missing = max(rule.demand - layout.served[app], 0)
            unplaced.append(Unplaced(rule.app.name, missing, Shortfall.NO_ROOM, f"no room for {missing}m"))
    instances = problem.current if not violations(problem, problem.current) else layout.instances()
    return Plan(instances, tuple(unplaced), Cost(pool.unit, layout.cost(), 0), _bound(pool), False)


def assess(problem: Problem) -> Assessment:
    return Assessment(_bound(checked_pool(problem)), None)


def _bound(pool: Pool) -> int:
    rules = [rule for rule in pool.rules if rule.top >= 0]
    return max(
        ceil_div(sum(rule.demand for rule in rules), int(pool.cpu_scale)),
        ceil_div(sum(rule.memory for rule in rules), int(pool.memory_scale)),
    )
