"""Time, memory and distance from the bound on large pools, and the time to re-plan them."""

import random
import resource
import time
from dataclasses import replace

from benchmarks.planner_data import (
    FIRST_SEED,
    MEAN_LOADS,
    equal_nodes,
    read_apps,
    read_nodes,
    real_sample,
    timed_plan,
)
from semiflex.planner import Problem, assess

PAIRS = (
    ("alibaba-tclab-apps.csv", "alibaba-tclab-nodes.csv"),
    ("alibaba-openb-pods-apps.csv", "alibaba-openb-nodes.csv"),
)


def equal_nodes_at_scale(seed: int = FIRST_SEED) -> None:
    apps = read_apps(MEAN_LOADS)
    print("apps    GiB  nodes  bound  gap     instances  plan     re-plan  assess")
    for gib in (48, 64, 96):
        for count in (2_000, 20_000):
            problem = real_sample(apps, count, gib, seed)
            fresh, seconds = timed_plan(problem)
            rng = random.Random(seed)
            changed = tuple(
                replace(app, cpu=round(app.cpu * rng.uniform(0.5, 1.5))) if index % 100 == 0 else app
                for index, app in enumerate(problem.apps)
            )
            _, again = timed_plan(Problem(changed, problem.nodes, current=fresh.instances))
            start = time.process_time()
            assess(problem)
            print(
                f"{count:<7} {gib:<4} {fresh.nodes_used:<6} {fresh.lower_bound:<6} "
                f"{fresh.nodes_used / fresh.lower_bound - 1:<7.2%} {len(fresh.instances):<10} "
                f"{seconds:5.2f} s  {again:5.2f} s  {time.process_time() - start:5.2f} s",
                flush=True,
            )
    print(f"peak memory of this process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MiB")


def whole_table() -> None:
    apps = read_apps(MEAN_LOADS)
    result, seconds = timed_plan(Problem(tuple(apps), equal_nodes(len(apps), 32, 96)))
    print(
        f"{MEAN_LOADS} at 96 GiB: {len(apps)} apps, {result.nodes_used} nodes (bound {result.lower_bound}), "
        f"{len(result.instances)} instances, {seconds:.1f} s",
        flush=True,
    )


def mixed_nodes() -> None:
    for apps, nodes in PAIRS:
        result, seconds = timed_plan(Problem(tuple(read_apps(apps)), read_nodes(nodes)))
        cost = result.cost
        print(
            f"{apps} on {nodes}: {result.nodes_used} nodes (bound {result.lower_bound}), "
            f"{cost.unit} {cost.value:.0f}, {cost.value / cost.lower_bound - 1:.2%} above its bound, "
            f"{len(result.instances)} instances, {len(result.unplaced)} apps unplaced, {seconds:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    equal_nodes_at_scale()
    whole_table()
    mixed_nodes()
