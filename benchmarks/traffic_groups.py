"""How far a pod's traffic is from its share where more than 16 pods must share a route's backends."""

import random
import statistics
from collections.abc import Callable

from semiflex.control.endpoints import Endpoint
from semiflex.traffic.gateway.groups import group, worst_excess

_SAMPLES = 200
_SHAPES: dict[str, Callable[[random.Random], int]] = {
    "16 to 32 cores": lambda draw: draw.randint(16_000, 32_000),
    "half 32 cores, half 1 to 32": lambda draw: draw.choice([32_000, draw.randint(1000, 32_000)]),
    "1 to 32 cores": lambda draw: draw.randint(1000, 32_000),
    "0.1 to 32 cores, log-uniform": lambda draw: round(100 * 320 ** draw.random()),
}


def main() -> None:
    print(
        f"{_SAMPLES} seeded apps in each row. The excess is that of an app's worst pod, over its own share."
    )
    print(f"{'Shares':30} {'pods':>4} {'median excess':>13} {'worst excess':>12} {'worst points':>12}")
    for shape, share in _SHAPES.items():
        for count in (20, 40):
            draw, excesses, points = random.Random(0), [], []
            for _ in range(_SAMPLES):
                pods = [Endpoint(f"pod-{index}", "", "", share(draw)) for index in range(count)]
                groups, total = group(pods), sum(pod.weight for pod in pods)
                excesses.append(worst_excess(groups))
                for members in groups:
                    mean = statistics.fmean(pod.weight for pod in members)
                    points += [abs(mean - pod.weight) / total * 100 for pod in members]
            median = statistics.median(excesses)
            print(f"{shape:30} {count:4} {median:13.1%} {max(excesses):12.1%} {max(points):12.2f}")


if __name__ == "__main__":
    main()
