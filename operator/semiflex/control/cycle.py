"""One pool's cycle: learn, plan if the inputs changed, take the steps that are safe now, report."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

from semiflex.control import problems
from semiflex.control.app_view import AppView
from semiflex.control.cluster import Kind
from semiflex.control.consolidation import CONSOLIDATING, Consolidator
from semiflex.control.endpoints import TrafficReport, Uptake
from semiflex.control.intent import Intent, give_up_move, learn
from semiflex.control.jobs import Job, Targets
from semiflex.control.ledger import Ledger
from semiflex.control.memory import AppMemory
from semiflex.control.roles import Roles, assign_roles
from semiflex.control.route import Terrain, find_route
from semiflex.control.snapshot import PoolView
from semiflex.control.status import app_status, at_target, nodes_used, pool_status, status_write
from semiflex.control.steps import take_steps
from semiflex.control.targets import TargetKeeper
from semiflex.control.turn import Planning, Turn
from semiflex.control.writes import Action, Batch
from semiflex.planner import Problem

# A disruption budget lags behind the pod that has just become Ready, so the first refusals mean little.
_EVICTION_ATTEMPTS = 4
_ROUTE_INTERVAL = 1
_STANDSTILL_SECONDS = 60
_PROGRESS_REPORT_SECONDS = 1


@dataclass(slots=True)
class Decisions:
    batches: list[Batch] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)
    wants_fresh: bool = False  # a step waits for proof that the cache is current
    due: float = math.inf  # when to run again, even if nothing has changed


@dataclass(frozen=True, slots=True)
class Moment:
    now: float
    fresh: bool
    traffic: Callable[[str], TrafficReport]


class PoolCycle:
    def __init__(self, view: PoolView, now: float) -> None:
        self.targets = TargetKeeper()
        self.consolidator = Consolidator()
        self._waiting_since: float | None = None  # since when some app has been waiting for room
        self._urgent = False
        self._active_at = now  # when some app last wrote, or was waiting for a clock
        conditions = view.pool.resource.status.conditions if view.pool.resource else ()
        self.consolidator.resume(next((c.reason for c in conditions if c.type == CONSOLIDATING), ""), now)

    def run(self, view: PoolView, memories: Mapping[str, AppMemory], moment: Moment, out: Decisions) -> None:
        now = moment.now
        for app in view.apps:
            _learn(app, memories[app.app.uid], view, now)
        apps = self.targets.admit(
            problems.plannable(view), lambda app: bool(memories[app.app.uid].intent.target), now
        )
        intents = {app.app.uid: memories[app.app.uid].intent for app in view.apps}
        problem = problems.from_targets(view, apps, intents, now)

        def terrain() -> Terrain:
            stuck = {uid for uid in intents if memories[uid].stuck or (self._urgent and memories[uid].slow)}
            return Terrain.of(view, intents, stuck, now)

        def cautious() -> Problem:
            return problems.from_pods(view, apps, intents, now)

        stalled = not self._keep_moving(view, memories, terrain, now)
        if self.targets.needs_plan(problem, cautious, stalled=stalled, now=now):
            busy = {uid for uid in intents if memories[uid].in_flight}
            out.jobs.append(
                self.targets.ask(
                    view.pool.name, view.pool.spec.algorithm, problem, cautious(), terrain(), apps, busy
                )
            )

        calm = self._take_turns(view, memories, problem, moment, out) and self.targets.sound

        self.consolidator.note_loads(problem.apps, now)
        if gain := self.consolidator.decide(view.pool, problem, calm=calm, fresh=moment.fresh, now=now):
            adopt_targets(view.apps, memories, gain.targets, now)
            out.due = now
        elif self.targets.sound and (
            review := self.consolidator.review(view.pool, problem, terrain, calm, now)
        ):
            out.jobs.append(review)
        out.wants_fresh |= self.consolidator.wants_fresh
        out.due = min(out.due, self.targets.due, self.consolidator.due)
        if self._waiting_since is not None:
            out.due = min(out.due, self._waiting_since + _ROUTE_INTERVAL)

    def report(self, view: PoolView, now: float) -> Batch | None:
        resource, assessment = view.pool.resource, self.consolidator.assessment
        # A bound from before the first apps came would read as "no nodes are needed".
        if (
            resource is None
            or assessment is None
            or (self.consolidator.assessed_nothing and nodes_used(view))
        ):
            return None
        status = pool_status(view, resource, assessment, self.consolidator.verdict, self.targets.error, now)
        write = status_write(resource, status)
        return Batch(resource, Kind.POOL, (write,)) if write else None

    def _keep_moving(
        self, view: PoolView, memories: Mapping[str, AppMemory], terrain: Callable[[], Terrain], now: float
    ) -> bool:
        """Sends an app on a detour where all wait for each other. False: the targets are out of reach."""
        if self._waiting_since is None or now < self._waiting_since + _ROUTE_INTERVAL:
            return True
        self._waiting_since = now
        # The rehearsal is a simplification. Where it promises progress that does not come, it is wrong.
        if now > self._active_at + _STANDSTILL_SECONDS:
            self._active_at = now
            self.targets.distrust()
            return False
        by_key = {app.app.key: memories[app.app.uid] for app in view.apps}
        ground = terrain()
        on_detour = {key: memory for key, memory in by_key.items() if memory.intent.detour}
        if on_detour:
            route = find_route(ground, {key: memory.intent.detour for key, memory in on_detour.items()})
            if route.reachable and not route.detours and on_detour.keys() <= ground.travellers.keys():
                return True
            for memory in on_detour.values():
                memory.intent = replace(memory.intent, detour={})
        route = find_route(ground, {key: memory.intent.target for key, memory in by_key.items()})
        for key, detour in route.detours.items():
            by_key[key].intent = replace(by_key[key].intent, detour=detour)
        return route.reachable

    def _take_turns(
        self,
        view: PoolView,
        memories: Mapping[str, AppMemory],
        problem: Problem,
        moment: Moment,
        out: Decisions,
    ) -> bool:
        """Returns whether the pool is calm: every app is at its target, or stuck."""
        batches = [
            b
            for app in view.apps
            for b in (memories[app.app.uid].in_flight, memories[app.app.uid].doubtful)
            if b
        ]
        ledger = Ledger(view, (claim for batch in batches for claim in batch.claims))
        ledger.moving = sum(batch.moves for batch in batches)
        asked = {app.name: app for app in problem.apps}
        turns = []
        for app in view.apps:
            memory, key = memories[app.app.uid], app.app.key
            answered = key in asked and self.targets.answered(asked[key])
            planning = Planning(
                answered,
                self.targets.under_way(key),
                self.targets.unplaced.get(key),
                memory.target_changed_at,
            )
            traffic = moment.traffic(key)
            if traffic.uptake is Uptake.PENDING:
                memory.pending_until = math.inf
            else:
                memory.pending_until = min(memory.pending_until, moment.now)
            if memory.resting == (app, memory.intent, planning, traffic):
                continue
            roles = assign_roles(app, memory.intent)
            ledger.expect(app, memory.intent.goal, roles)
            _count_moves(ledger, app, roles, memory, moment.now)
            turns.append(
                Turn(
                    app,
                    memory.intent,
                    roles,
                    ledger,
                    planning,
                    traffic,
                    memory.pending_until,
                    memory.setbacks.refused,
                    moment.fresh,
                    moment.now,
                )
            )
        calm, waiting, self._urgent = True, False, False
        # Unserved load has the first call on free room.
        for turn in sorted(
            turns, key=lambda turn: (turn.app.served >= turn.app.need, -turn.app.demand.priority)
        ):
            memory = memories[turn.app.app.uid]
            memory.resting = None
            if memory.in_flight or moment.now < memory.setbacks.retry_at:
                out.due = min(out.due, math.inf if memory.in_flight else memory.setbacks.retry_at)
                calm = False
                continue
            self._take_turn(turn, memory, out)
            waiting |= turn.wants_room
            if turn.writes or (turn.due < math.inf and not turn.stuck):
                self._active_at = moment.now
            self._urgent |= turn.wants_room and not turn.covered
            calm &= _at_rest(turn)
        if not waiting:
            self._waiting_since = None
        elif self._waiting_since is None:
            self._waiting_since = moment.now
        return calm and not ledger.moving

    def _take_turn(self, turn: Turn, memory: AppMemory, out: Decisions) -> None:
        take_steps(turn)
        resource, now = turn.app.app, turn.now
        memory.stuck, memory.slow, memory.doubtful = turn.stuck, turn.slow, None
        writes = turn.writes
        recorded = Intent.of(resource.status) == turn.intent
        # Status is written when the intent changes or there is a pause, not after each step.
        if not recorded or (not writes and (turn.planning.answered or turn.stuck or self.targets.error)):
            status = app_status(turn, self.targets.error)
            report = status_write(resource, status)
            pressing = (
                not recorded or at_target(turn) or turn.app.has_served != (turn.app.served >= turn.app.need)
            )
            if report and not pressing and now < memory.reported_at + _PROGRESS_REPORT_SECONDS:
                turn.wake(memory.reported_at + _PROGRESS_REPORT_SECONDS)
            elif report and turn.may(Action.REPORT):
                memory.reported_at = now
                # Weights mend the present, and need no record of the future.
                weights = [
                    write
                    for write in writes
                    if write.action is Action.WEIGH and turn.app.served < turn.app.need
                ]
                writes = [*weights, report, *(write for write in writes if write not in weights)]
            elif not recorded:
                writes = [write for write in writes if write.action is Action.WEIGH]
        for action in (
            memory.setbacks.refused.keys() - turn.attempted if not writes and not turn.obstacles else ()
        ):
            del memory.setbacks.refused[action]
        if writes:
            memory.in_flight = Batch(resource, Kind.APP, tuple(writes), tuple(turn.claims), turn.moves)
            out.batches.append(memory.in_flight)
        elif _has_nothing_ahead(turn):
            memory.resting = (turn.app, turn.intent, turn.planning, turn.traffic)
        out.wants_fresh |= turn.wants_fresh
        out.due = min(out.due, turn.due)


def _has_nothing_ahead(turn: Turn) -> bool:
    """No clock is running, so its next turn can wait until something about it changes."""
    idle = turn.due == math.inf and not (turn.obstacles or turn.intent.back_off)
    return idle and turn.planning.answered and at_target(turn) and not problems.leaving(turn.app, turn.now)


def _at_rest(turn: Turn) -> bool:
    if turn.stuck or turn.app.spec.paused:
        return True
    roles = turn.roles
    waits_for_a_node = turn.planning.unplaced is not None and all(
        member.ready for member in roles.holders.values()
    )
    return (
        not turn.writes
        and not turn.app.rolling
        and (at_target(turn) or (waits_for_a_node and not roles.missing))
    )


def _count_moves(ledger: Ledger, app: AppView, roles: Roles, memory: AppMemory, now: float) -> None:
    if app.rolling:
        return
    stopping = sum(pod.marks.drained and pod.marks.weight is not None for pod in problems.leaving(app, now))
    ledger.stopping += stopping
    ledger.moving += stopping
    if app.served >= app.need and not memory.stuck:
        holders = (*roles.holders.values(), *roles.understudies)
        starting = sum(member.new for member in holders)
        ready = {member.place: member.held for member in holders if member.ready}
        # A pod that must wait for others to grow is not on the move yet, and must not hold their moves up.
        relieved = all(ready.get(node, 0) >= share for node, share in memory.intent.goal.items())
        draining = sum(member.ready and (relieved or not member.weight) for member in roles.surplus)
        unweighed = sum(member.ready and member.pod.marks.weight is None for member in holders)
        draining = min(max(draining, unweighed), sum(m.ready for m in app.members) - app.demand.min_instances)
        ledger.moving += starting + max(draining, 0)


def _learn(app: AppView, memory: AppMemory, view: PoolView, now: float) -> None:
    if memory.resting and memory.resting[0] is app and not memory.intent.refusals:
        return
    intent = learn(app, memory.intent, view.pool, now)
    refused = memory.setbacks.refused.get(Action.EVICT)
    if refused and refused.count >= _EVICTION_ATTEMPTS:
        del memory.setbacks.refused[Action.EVICT]
        why = f"The pod {refused.failure.write.name} could not be evicted: {refused.failure.message}"
        intent = give_up_move(app, intent, why, now)
    memory.intent = intent


def adopt_targets(
    apps: Iterable[AppView], memories: Mapping[str, AppMemory], targets: Targets, now: float
) -> None:
    for app in apps:
        memory, target = memories[app.app.uid], targets.placements.get(app.app.key)
        # A paused app's target is also the record of its load, so a share without room stays in it.
        forgets_load = app.spec.paused and app.app.key in targets.unplaced and bool(memory.intent.target)
        if target is not None and target != memory.intent.target and not forgets_load:
            memory.intent, memory.target_changed_at = replace(memory.intent, target=target, detour={}), now
