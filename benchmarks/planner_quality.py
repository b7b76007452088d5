"""Plans for 100 apps against the bounds and the paper's algorithms."""

import random

from benchmarks.planner_data import (
    FIRST_SEED,
    GIB,
    MEAN_LOADS,
    MIN_CPU,
    equal_nodes,
    papers_bound,
    read_apps,
    real_sample,
    timed_plan,
)
from semiflex.planner import App, Problem, assess

SAMPLES = 50


def synthetic_sample(gib: int, seed: int) -> Problem:
    """Apps with the medians and means that the paper reports for its Azure data."""
    rng = random.Random(seed)
    apps = []
    for index in range(100):
        cpu = round(1000 * 32 ** rng.betavariate(1, 1.08))
        (memory,) = rng.choices([2, 4, 8, 32, 64], [10, 27, 39, 19, 5])
        apps.append(App(f"app-{index}", cpu, memory * GIB, min_cpu=MIN_CPU))
    return Problem(tuple(apps), equal_nodes(100, 32, gib))


def report(label: str, problems: list[Problem]) -> None:
    plans, seconds = zip(*map(timed_plan, problems), strict=True)
    columns = (
        sum(map(papers_bound, problems)),
        sum(plan.lower_bound for plan in plans),
        sum(plan.nodes_used for plan in plans),
        sum(timed_plan(problem, "mem-worst-fit")[0].nodes_used for problem in problems),
        sum(assess(problem).single_instance_nodes for problem in problems),
        f"{sum(plan.optimal for plan in plans)} of {len(plans)}",
        f"{sum(len(plan.instances) for plan in plans) / len(plans):.1f}",
        f"{sum(seconds) / len(seconds):.2f} / {max(seconds):.2f}",
    )
    print(f"| {label} |", " | ".join(map(str, columns)), "|", flush=True)


def main() -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + SAMPLES)
    print(
        "| Apps, node memory | Paper's bound | Our bound | `search` | `mem-worst-fit` | Best baseline "
        "| Proven optimal | Instances | Seconds, mean / most |"
    )
    for gib in (64, 96, 128, 256, 512, 1024):
        report(f"synthetic, {gib} GiB", [synthetic_sample(gib, seed) for seed in seeds])
    apps = read_apps(MEAN_LOADS)
    for gib in (32, 48, 64, 96):
        report(f"real, {gib} GiB", [real_sample(apps, 100, gib, seed) for seed in seeds])


if __name__ == "__main__":
    main()
