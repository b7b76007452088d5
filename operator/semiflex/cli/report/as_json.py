"""The plan for programs. Its field names are a public interface."""

import json

from semiflex.api.schema import Json
from semiflex.cli.outcome import Outcome


def to_json(outcome: Outcome) -> str:
    plan, apps = outcome.plan, outcome.apps

    def identity(name: str) -> Json:
        app = apps[name]
        return {"app": app.name, "namespace": app.namespace} if app.namespace else {"app": app.name}

    nodes = [
        {
            "name": node.name,
            **({"zone": node.zone} if node.zone else {}),
            "instances": [
                {
                    **identity(each.app),
                    "cpuMillis": each.cpu,
                    "memoryBytes": apps[each.app].model.memory_for(each.cpu),
                }
                for each in hosted
            ],
        }
        for node, hosted in outcome.by_node
    ]
    result = {
        "objective": outcome.settings.objective,
        "algorithm": outcome.settings.algorithm,
        "nodesUsed": plan.nodes_used,
        "lowerBound": plan.lower_bound,
        "optimal": plan.optimal,
        "singleInstanceNodes": outcome.single.nodes,
        **({"replicaNodes": outcome.today.nodes} if outcome.today else {}),
        "cost": {
            "unit": plan.cost.unit,
            "value": _number(plan.cost.value),
            "lowerBound": _number(plan.cost.lower_bound),
        },
        "nodes": nodes,
        "unplaced": [
            {**identity(each.app), "cpuMillis": each.cpu, "reason": each.reason, "message": each.message}
            for each in plan.unplaced
        ],
    }
    return json.dumps(result, indent=2)


def _number(value: float) -> float:
    return int(value) if value == int(value) else value
