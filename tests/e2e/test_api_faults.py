"""The API server restarts, throttles or falls silent. Traffic goes on, and the operator catches up."""

from localcluster.api import condition
from localcluster.control_plane import OPERATOR_NAMESPACE
from localcluster.kubelet.faults import START_SECONDS
from localcluster.proxy import Proxy
from localcluster.requests import send

_FLOW_CONTROL = "flowcontrol.apiserver.k8s.io/v1"


def test_a_restart_of_the_api_server_in_mid_move(scenario):
    old, new = scenario.run_beside_a_spare_node("shop", "4", metadata={"annotations": {START_SECONDS: "2"}})
    with scenario.no_failed_request("shop"):
        scenario.cordon(old)
        scenario.wait(lambda: scenario.pod_on("shop", new), "the move to begin")
        # The new server's history starts now, so every watch that resumes is told that it has expired.
        with scenario.cluster.api_server_down():
            assert send(scenario.world.envoy.target(scenario.name, "shop"), 100).failures == []
        scenario.edit("shop", cpuLoad="5")
        scenario.settled("shop", lambda shares: shares == {new: 5000})


def test_throttled_writes_are_repeated_later_and_not_in_a_storm(scenario):
    scenario.add_nodes(2)
    scenario.run("shop", "4")
    metadata = {"name": scenario.name}
    no_seats = {
        "nominalConcurrencyShares": 0,
        "borrowingLimitPercent": 0,
        "limitResponse": {"type": "Reject"},
    }
    level = {"type": "Limited", "limited": no_seats}
    operator = {
        "kind": "ServiceAccount",
        "serviceAccount": {"name": "semiflex", "namespace": OPERATOR_NAMESPACE},
    }
    writes = {
        "verbs": ["create", "patch"],
        "apiGroups": ["*"],
        "resources": ["*"],
        "namespaces": [scenario.name],
    }
    schema = {
        "matchingPrecedence": 2,
        "priorityLevelConfiguration": metadata,
        "rules": [{"subjects": [operator], "resourceRules": [writes]}],
    }
    for kind, spec in (("PriorityLevelConfiguration", level), ("FlowSchema", schema)):
        scenario.api.apply({"apiVersion": _FLOW_CONTROL, "kind": kind, "metadata": metadata, "spec": spec})
    path = f"/apis/{_FLOW_CONTROL}/flowschemas/{scenario.name}"
    scenario.wait(
        lambda: condition(scenario.api.request("GET", path), "Dangling").get("status") == "False", "it"
    )

    def refused():
        return sum(write["responseStatus"]["code"] == 429 for write in scenario.writes())

    with scenario.no_failed_request("shop"):
        scenario.edit("shop", cpuLoad="11")
        scenario.wait(refused, "a write to be throttled")
        scenario.stays(lambda: refused() < 50, seconds=5)
        scenario.api.request("DELETE", path)
        scenario.settled("shop")


def test_watches_that_silently_die_are_replaced_and_start_no_move_meanwhile(scenario):
    with Proxy(scenario.cluster.control_plane.port) as proxy:
        scenario.world.start_leader(api_port=proxy.port)
        scenario.spread_thinly("ab")
        pods = scenario.pod_names()
        with scenario.no_failed_request("a", "b"):
            scenario.consolidate(consolidateAfterSeconds=10)
            generation = scenario.api.get("semiflexpools", scenario.name)["metadata"]["generation"]
            scenario.wait(
                lambda: scenario.pool_status()["observedGeneration"] == generation, "the operator to see it"
            )
            proxy.freeze()
            # What the operator last saw calls for a move, which these loads no longer allow.
            for name in "ab":
                scenario.edit(name, cpuLoad="7")
            for name in "ab":
                scenario.settled(name, timeout=150)
        assert {pod["metadata"]["name"] for name in "ab" for pod in scenario.pods_ever(name)} == pods
        scenario.world.stop_operators()
