"""The workloads of the planner's benchmarks, and a timer that also checks the plan."""

import csv
import random
import sys
import time
from dataclasses import replace
from pathlib import Path

from semiflex.planner import App, Node, Plan, Problem, plan, plan_violations

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
GIB = 1 << 30
MEAN_LOADS = "alibaba-tclab-mean-load-1-to-32-apps.csv"
MIN_CPU = 100  # the operator's default
FIRST_SEED = 1000  # the planner's constants were tuned on lower seeds


def read_rows(name: str) -> list[dict[str, str]]:
    if not DATA.is_dir():
        print("skipped: the workload data is not at ../shared/data beside the checkout")
        sys.exit(0)
    with (DATA / name).open(newline="") as file:
        return list(csv.DictReader(file))


def _sizes(row: dict[str, str]) -> tuple[str, int, int]:
    return row["name"], round(float(row["cpu"]) * 1000), round(float(row["memory_gib"]) * GIB)


def read_apps(name: str, min_cpu: int = MIN_CPU) -> list[App]:
    return [App(*_sizes(row), min_cpu=min_cpu) for row in read_rows(name)]


def read_nodes(name: str) -> tuple[Node, ...]:
    return tuple(Node(*_sizes(row)) for row in read_rows(name))


def equal_nodes(count: int, cores: int, gib: int) -> tuple[Node, ...]:
    return tuple(Node(f"node-{index + 1}", cores * 1000, gib * GIB) for index in range(count))


def real_sample(apps: list[App], count: int, gib: int, seed: int) -> Problem:
    """Apps that fit a node of 32 cores, drawn without replacement if there are enough."""
    rng, fitting = random.Random(seed), [app for app in apps if app.memory <= gib * GIB]
    drawn = rng.sample(fitting, count) if count <= len(fitting) else rng.choices(fitting, k=count)
    named = tuple(replace(app, name=f"app-{index}") for index, app in enumerate(drawn))
    return Problem(named, equal_nodes(count, 32, gib))


def papers_bound(problem: Problem) -> int:
    cpu, memory = sum(app.cpu for app in problem.apps), sum(app.memory for app in problem.apps)
    return max(-(-cpu // problem.nodes[0].cpu), -(-memory // problem.nodes[0].memory))


def timed_plan(problem: Problem, algorithm: str = "search") -> tuple[Plan, float]:
    """The plan and its seconds of CPU time. An invalid plan ends the benchmark."""
    start = time.process_time()
    result = plan(problem, algorithm)
    seconds = time.process_time() - start
    if found := plan_violations(problem, result):
        sys.exit(f"invalid plan: {found[:3]}")
    return result, seconds
