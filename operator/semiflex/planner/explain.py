"""Says, with numbers, why some of an app's load or redundancy has no place."""

from semiflex.planner.layout import Layout
from semiflex.planner.model import Shortfall, Unplaced
from semiflex.planner.pool import NO_ZONE, Pool, Rule, ceil_div

Reason = tuple[Shortfall, str]


def obstacle(pool: Pool, rule: Rule) -> Reason | None:
    """What would keep the app from being complete even if it had the pool to itself."""
    app = rule.app
    nodes = pool.allowed(rule) & pool.usable
    if not nodes.any():
        return Shortfall.NO_ELIGIBLE_NODE, f"it may use none of the {len(nodes)} nodes of the pool"
    if rule.floor > rule.max_cpu or rule.least > rule.most:
        return Shortfall.INSTANCE_LIMIT, (
            f"its limits contradict each other: {rule.least} to {app.max_instances or 'any number of'} "
            f"instances, each of {_cores(rule.floor)} to {_cores(min(rule.max_cpu, rule.demand))}"
        )
    smallest = max(rule.floor, min(rule.demand, 1))
    rooms = rule.rooms(pool.cpu[nodes], pool.memory[nodes])
    if rooms.max() < smallest:
        memory, largest = app.memory_for(smallest), int(pool.memory[nodes].max())
        if memory > largest:
            return Shortfall.TOO_LARGE, f"needs {_bytes(memory)}; the largest node has {_bytes(largest)}"
        cpu = int(pool.cpu[nodes & (pool.memory >= memory)].max())
        return Shortfall.TOO_LARGE, (
            f"an instance needs {_cores(smallest + app.cpu_overhead)}; "
            f"the largest node with {_bytes(memory)} has {_cores(cpu)}"
        )
    most = min(rule.most, rule.demand // rule.floor if rule.floor else rule.most)
    if rule.top < 0 or (rule.forced > most and most <= len(rooms)):
        return Shortfall.INSTANCE_LIMIT, (
            f"needs {_cores(rule.demand)}, but its limits allow {min(most, len(rooms))} instances "
            f"of at most {_cores(max(rule.top, 0))}"
        )
    fitting = rooms >= smallest
    zones = len(set(pool.zone[nodes][fitting].tolist()) - {NO_ZONE}) if app.min_zones > 1 else 1
    if zones < app.min_zones:
        return Shortfall.TOO_FEW_ZONES, f"needs {app.min_zones} zones; the nodes that it fits are in {zones}"
    if rule.forced > fitting.sum():
        return Shortfall.TOO_FEW_NODES, (
            f"needs {rule.forced} instances, each on a node of its own; nodes that it fits: {fitting.sum()}"
        )
    return None


def explain(layout: Layout, rule: Rule, whole: bool = False) -> Unplaced:
    """With `whole`, for an algorithm that does not split."""
    pool = layout.pool
    missing = max(rule.demand - layout.served[rule.index], 0)
    reason = obstacle(pool, rule)
    share = ceil_div(rule.demand, rule.least)
    if reason is None and whole and min(share, rule.max_cpu) > rule.top:
        reason = (
            Shortfall.TOO_LARGE,
            f"needs {_cores(share)} in one pod; the largest node has {_cores(rule.top)}",
        )
    return Unplaced(rule.app.name, missing, *(reason or _lack_of_room(layout, rule, missing)))


def _lack_of_room(layout: Layout, rule: Rule, missing: int) -> Reason:
    pool, own = layout.pool, layout.shares[rule.index]
    if rule.zoned and not missing and (lacking := pool.zones_lacking(rule, own)):
        return (
            Shortfall.TOO_FEW_ZONES,
            f"its spread over zones needs {lacking} more instances, which have no room",
        )
    if own and layout.affordable(rule) <= 0:
        return Shortfall.INSTANCE_LIMIT, (
            f"its {len(own)} instances have room for {_cores(layout.served[rule.index])} of "
            f"{_cores(rule.demand)}, and its limits allow no more"
        )
    if missing:
        lack = f"no room for {_cores(missing)} of {_cores(rule.demand)}"
    elif len(own) < rule.least:
        lack = f"room for only {len(own)} of {rule.least} instances"
    else:
        lack = f"no room to bring each share down to the survivable {_cores(rule.cap)}"
    others = pool.allowed(rule) & pool.usable & (layout.all_free_pods > 0)
    others[list(own)] = False
    if not others.any():
        return Shortfall.NO_ROOM, f"{lack}; each node that it may use has an instance or no free pod slot"
    memory = rule.memory_for(rule.floor)
    roomy = others & (layout.all_free_memory >= memory)
    if roomy.any():
        cpu = _cores(max(int(layout.all_free_cpu[roomy].max()), 0))
        return Shortfall.NO_ROOM, f"{lack}; a further node with {_bytes(memory)} free has at most {cpu} free"
    free = _bytes(max(int(layout.all_free_memory[others].max()), 0))
    return (
        Shortfall.NO_ROOM,
        f"{lack}; an instance needs {_bytes(memory)}, and a further node has at most {free} free",
    )


def _cores(millicores: int) -> str:
    whole, rest = divmod(millicores, 1000)
    return "1 core" if millicores == 1000 else f"{whole}.{rest:03}".rstrip("0").rstrip(".") + " cores"


def _bytes(count: int) -> str:
    for unit, shift in (("Gi", 30), ("Mi", 20), ("Ki", 10)):
        if count >> shift:
            whole, rest = divmod(count * 1000 >> shift, 1000)
            return f"{whole}.{rest:03}".rstrip("0").rstrip(".") + unit
    return f"{count} bytes"
