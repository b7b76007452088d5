"""Plain bin packing with published optima: apps that have memory and no load."""

from benchmarks.planner_data import equal_nodes, read_apps, read_rows, timed_plan
from semiflex.planner import Problem


def main() -> None:
    cases = read_rows("bin-packing-optima.csv")
    excess, bounds_above = [], 0
    print("file                      optimum  nodes  bound  seconds")
    for case in cases:
        apps = tuple(read_apps(f"bin-packing/{case['file']}", min_cpu=0))
        result, seconds = timed_plan(
            Problem(apps, equal_nodes(len(apps), 1, int(case["machine_memory_gib"])))
        )
        optimum = int(case["optimum"])
        excess.append(result.nodes_used - optimum)
        bounds_above += result.lower_bound > optimum
        print(f"{case['file']:<25} {optimum:<8} {result.nodes_used:<6} {result.lower_bound:<6} {seconds:.2f}")
    print(
        f"the optimum on {excess.count(0)} of {len(cases)}, at most {max(excess)} over it, "
        f"{bounds_above} bounds above it"
    )


if __name__ == "__main__":
    main()
