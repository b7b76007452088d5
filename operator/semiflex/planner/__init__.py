"""Decides how many instances each app has, where they run and which share of its load each takes.

Pure: it knows nothing of Kubernetes, and equal input gives an equal plan.

Start at `model`, then `solve`. It indexes the problem as a `pool`, and changes a `layout`:
`mend` takes over what runs, and `search`, `paper` or `uniform` places the rest. `search` builds with `place`
and `flow`, and lowers the cost with `descend`, `force` and `squeeze`. `bounds` and `explain` say how good the
plan is, and `check` judges it independently.
"""

from semiflex.planner import cpu_check  # noqa: F401 - before anything imports numpy
from semiflex.planner.check import plan_violations, violations
from semiflex.planner.model import (
    App,
    Assessment,
    Change,
    Cost,
    CostUnit,
    Hold,
    Instance,
    Node,
    Objective,
    Plan,
    PlanningError,
    Problem,
    Shortfall,
    Unplaced,
)
from semiflex.planner.solve import ALGORITHMS, assess, plan

__all__ = [
    "ALGORITHMS",
    "App",
    "Assessment",
    "Change",
    "Cost",
    "CostUnit",
    "Hold",
    "Instance",
    "Node",
    "Objective",
    "Plan",
    "PlanningError",
    "Problem",
    "Shortfall",
    "Unplaced",
    "assess",
    "plan",
    "plan_violations",
    "violations",
]
