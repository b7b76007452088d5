"""Turns the cache into one view of each pool. What did not change is the same object as last time."""

from collections import Counter
from dataclasses import dataclass, field

from semiflex.api.pool import PoolSpec
from semiflex.control.app_view import AppView, Member, Obstacle, Sources, Template, budgets_for, endpoints_of
from semiflex.control.cluster import Cluster, PodTable
from semiflex.control.eligibility import PlacementRules
from semiflex.control.endpoints import AppEndpoints
from semiflex.control.manifests import NOMINAL_CPU
from semiflex.control.objects import AppResource, Budget, Node, PoolResource
from semiflex.control.requests import NOTHING, Resources
from semiflex.control.selectors import Selector, selector_of, selects

DEFAULT_POOL = "default"


@dataclass(slots=True, eq=False)
class Pool:
    """Lasts until a node or a pool changes."""

    name: str
    resource: PoolResource | None
    spec: PoolSpec
    selector: Selector
    nodes: dict[str, Node] = field(default_factory=dict)
    usable_count: int = 0
    lost_to: Counter[str] = field(default_factory=Counter)  # nodes that it selects and another pool has
    shadowed: bool = False  # an earlier pool selects every node, so no new one can join this
    fence: Selector = ()  # keeps a pod without a node inside the pool
    _eligible: dict[PlacementRules, frozenset[str]] = field(default_factory=dict)

    def eligible(self, rules: PlacementRules) -> frozenset[str]:
        if rules not in self._eligible:
            self._eligible[rules] = frozenset(
                name
                for name, node in self.nodes.items()
                if node.usable and rules.admits(name, node.labels, node.taints)
            )
        return self._eligible[rules]

    def ceiling(self, node: Node) -> Resources:
        """How full a plan may make the node."""
        size, limits = node.allocatable, self.spec.thresholds
        return Resources(
            size.cpu * limits.cpu_percent // 100, size.memory * limits.memory_percent // 100, size.pods
        )


@dataclass(frozen=True, slots=True)
class PoolView:
    pool: Pool
    apps: tuple[AppView, ...]
    pods: PodTable  # of the whole cluster

    def free(self, node: Node) -> Resources:
        return node.allocatable - self.pods.taken.get(node.name, NOTHING)


@dataclass(frozen=True, slots=True)
class Sidelined:
    """An app that cannot be managed as it is written. Its pods run on, and count as other people's."""

    app: AppResource
    members: tuple[Member, ...]
    obstacle: Obstacle


@dataclass(frozen=True, slots=True)
class Snapshot:
    pools: dict[str, PoolView]
    sidelined: tuple[Sidelined, ...]
    endpoints: dict[str, AppEndpoints]


def divide(resources: list[PoolResource], nodes: list[Node]) -> dict[str, Pool]:
    """Gives each node to the oldest pool that selects it. `default` chooses last."""
    pools = [
        Pool(each.name, each, each.spec, selector_of(each.spec.node_selector.to_json()))
        for each in sorted(resources, key=lambda each: (each.name == DEFAULT_POOL, each.created, each.name))
    ]
    if all(pool.name != DEFAULT_POOL for pool in pools):
        pools.append(Pool(DEFAULT_POOL, None, PoolSpec(), ()))
    for node in nodes:
        claimants = [pool for pool in pools if selects(pool.selector, node.labels)]
        for pool in claimants[:1]:
            pool.nodes[node.name] = node
            pool.usable_count += node.usable
        for pool in claimants[1:]:
            pool.lost_to[claimants[0].name] += 1
    for index, pool in enumerate(pools):
        pool.fence = _fence(pool, pools[:index])
        pool.shadowed = any(not earlier.selector for earlier in pools[:index])
    return {pool.name: pool for pool in pools}


def _fence(pool: Pool, earlier: list[Pool]) -> Selector:
    """A node term cannot say "not all of these", so it denies one requirement of each earlier pool."""
    fence = list(pool.selector)
    for other in earlier:
        if other.selector and (other.name in pool.lost_to or pool.name == DEFAULT_POOL):
            shared = {
                each: sum(each.matches(n.labels) for n in pool.nodes.values()) for each in other.selector
            }
            fence.append(min(shared, key=shared.__getitem__).opposite())
    return tuple(fence)


@dataclass(slots=True)
class _Seen:
    made_from: tuple[int, int]  # the generation and the nominal CPU
    template: Template | Obstacle
    budget_changes: int = -1
    budgets: tuple[Budget, ...] = ()
    sources: Sources | None = None
    members: tuple[Member, ...] = ()
    view: AppView | Obstacle | None = None
    endpoints: AppEndpoints | None = None


class Observer:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._seen: dict[str, _Seen] = {}
        self._pools: dict[str, Pool] = {}
        self._pools_as_of = (-1, -1)

    def snapshot(self) -> Snapshot:
        cluster = self._cluster
        if (as_of := (cluster.nodes.changes, cluster.pools.changes)) != self._pools_as_of:
            self._pools, self._pools_as_of = divide(cluster.all_pools(), cluster.all_nodes()), as_of
        apps = [app for app in cluster.all_apps() if not app.deleting]
        self._seen = {app.uid: self._look_at(app) for app in apps}
        by_pool: dict[str, list[AppView]] = {name: [] for name in self._pools}
        sidelined = []
        for app in apps:
            seen = self._seen[app.uid]
            if isinstance(seen.view, Obstacle):
                sidelined.append(Sidelined(app, seen.members, seen.view))
            elif seen.view and seen.view.spec.pool in by_pool:
                by_pool[seen.view.spec.pool].append(seen.view)
            elif seen.view:
                missing = Obstacle("PoolNotFound", f"There is no SemiFlexPool named {seen.view.spec.pool}.")
                sidelined.append(Sidelined(app, seen.members, missing))
        return Snapshot(
            {
                name: PoolView(self._pools[name], tuple(views), cluster.pods)
                for name, views in by_pool.items()
            },
            tuple(sidelined),
            {seen.endpoints.key: seen.endpoints for seen in self._seen.values() if seen.endpoints},
        )

    def _look_at(self, app: AppResource) -> _Seen:
        cluster = self._cluster
        seen = self._seen.get(app.uid)
        nominal_cpu = max(
            [NOMINAL_CPU, *(each.min_cpu for each in cluster.limit_ranges.group(app.namespace))]
        )
        if seen is None or seen.made_from != (app.generation, nominal_cpu):
            seen = _Seen((app.generation, nominal_cpu), Template.of(app, nominal_cpu))
        if seen.budget_changes != cluster.budgets.changes:
            seen.budget_changes = cluster.budgets.changes
            seen.budgets = budgets_for(app, seen.template, cluster.budgets.group(app.namespace))
        sources = Sources.of(cluster, app, seen.budgets)
        # Writes need the newest versions, which equal records may not have.
        if not seen.sources or sources != seen.sources or _versions(sources) != _versions(seen.sources):
            seen.sources, seen.members = sources, sources.members()
            template = seen.template
            seen.view = (
                template if isinstance(template, Obstacle) else AppView.of(sources, template, seen.members)
            )
            if (endpoints := endpoints_of(app, seen.members)) != seen.endpoints:
                seen.endpoints = endpoints
        return seen


def _versions(sources: Sources) -> list[int]:
    return [each.version for each in (sources.app, sources.deployment, *sources.replica_sets) if each]
