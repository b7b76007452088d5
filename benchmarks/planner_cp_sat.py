"""The search beside OR-Tools CP-SAT on the same model.

OR-Tools needs an older protobuf than semiflex does, so give it an environment of its own:

    python -m venv ../ortools && ../ortools/bin/pip install ortools
    PYTHONPATH=operator ../ortools/bin/python -m benchmarks.planner_cp_sat
"""

import importlib.util
import time
from concurrent.futures import ThreadPoolExecutor, wait

from benchmarks.planner_data import FIRST_SEED, MEAN_LOADS, papers_bound, read_apps, real_sample, timed_plan
from semiflex.planner import Problem

SECONDS = 60


def solve(problem: Problem, machines: int) -> int | None:
    """The fewest nodes that CP-SAT finds on one core, with its whole portfolio taking turns."""
    from ortools.sat.python import cp_model

    model, size = cp_model.CpModel(), problem.nodes[0]
    used = [model.new_bool_var("") for _ in range(machines)]
    cpu, memory = [[] for _ in used], [[] for _ in used]
    for app in problem.apps:
        there = [model.new_bool_var("") for _ in used]
        shares = [model.new_int_var(0, app.demand, "") for _ in used]
        model.add(sum(shares) == app.demand)
        model.add_bool_or(there)
        for node, (present, share) in enumerate(zip(there, shares, strict=True)):
            model.add(share <= app.demand * present)
            model.add(share >= app.min_cpu * present)
            cpu[node].append(share)
            memory[node].append((app.memory >> 10) * present)
    for node, on in enumerate(used):
        model.add(sum(cpu[node]) <= size.cpu * on)
        model.add(sum(memory[node]) <= (size.memory >> 10) * on)
        if node:
            model.add_implication(on, used[node - 1])
    model.add(sum(used) >= papers_bound(problem))
    model.minimize(sum(used))
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    solver.parameters.interleave_search = True
    # The limit is CPU time, so that a busy machine does not shorten the solver's minute.
    deadline = time.process_time() + SECONDS
    with ThreadPoolExecutor() as executor:
        status = executor.submit(solver.solve, model)
        while wait([status], timeout=0.2).not_done:
            if time.process_time() > deadline:
                solver.stop_search()
    found = status.result() in (cp_model.OPTIMAL, cp_model.FEASIBLE)
    return round(solver.objective_value) if found else None


def main() -> None:
    if importlib.util.find_spec("ortools") is None:
        print(f"skipped: OR-Tools is not installed.\n{__doc__}")
        return
    apps = read_apps(MEAN_LOADS)
    print("apps  GiB  bound  search          CP-SAT")
    for count, gib in ((100, 48), (100, 64), (1000, 64), (1000, 96)):
        problem = real_sample(apps, count, gib, FIRST_SEED)
        ours, seconds = timed_plan(problem)
        start = time.process_time()
        theirs = solve(problem, ours.nodes_used * 5 // 4 + 1)
        print(
            f"{count:<5} {gib:<4} {ours.lower_bound:<6} {ours.nodes_used:<4} in {seconds:.2f} s  "
            f"{theirs or 'no plan'} in {time.process_time() - start:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
