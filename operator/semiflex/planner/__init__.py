"""Decides how many instances each app has, where they run and which share of its load each takes.

Pure: it knows nothing of Kubernetes, and equal input gives an equal plan.
"""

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
