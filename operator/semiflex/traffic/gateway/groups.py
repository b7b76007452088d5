"""Fits any number of pods into the 16 backends of a rule. A backend spreads evenly over its pods.

Groups are disjoint. Putting a pod into several backends could express any weight exactly, but Envoy
drops an address that appears twice in a cluster, and many gateways are built on it.
"""

from collections.abc import Sequence

from semiflex.control.endpoints import Endpoint

MAX_BACKENDS = 16

# The shares in a group differ by less than this part of the app's load. Sixteen groups always do: the
# smallest members of seventeen would add up to at least (0 + 1 + ... + 16) x 0.75% = 102% of the load.
MAX_SPREAD = 0.0075

_BISECTIONS = 24

Group = tuple[Endpoint, ...]


def group(endpoints: Sequence[Endpoint]) -> list[Group]:
    """Within MAX_SPREAD, keeps the largest ratio between two shares of one group as low as it can be."""
    serving = [endpoint for endpoint in endpoints if endpoint.weight > 0]
    if len(serving) <= MAX_BACKENDS:
        return [(endpoint,) for endpoint in serving]
    serving.sort(key=lambda endpoint: (endpoint.weight, endpoint.pod))
    weights = [endpoint.weight for endpoint in serving]
    spread = MAX_SPREAD * sum(weights)
    low, high = 1.0, weights[-1] / weights[0] + 1
    for _ in range(_BISECTIONS):
        middle = (low * high) ** 0.5
        if len(_starts(weights, middle, spread)) <= MAX_BACKENDS:
            high = middle
        else:
            low = middle
    starts = _starts(weights, high, spread)
    return [tuple(serving[start:end]) for start, end in zip(starts, [*starts[1:], None], strict=True)]


def _starts(weights: Sequence[int], ratio: float, spread: float) -> list[int]:
    starts: list[int] = []
    limit = 0.0
    for index, weight in enumerate(weights):
        if weight >= limit:
            starts.append(index)
            limit = min(weight * ratio, weight + spread)
    return starts


def worst_excess(groups: Sequence[Group]) -> float:
    """The most by which any pod's traffic exceeds its share, as a part of that share."""
    weights = ([endpoint.weight for endpoint in members] for members in groups)
    return max((sum(each) / len(each) / min(each) - 1 for each in weights), default=0.0)
