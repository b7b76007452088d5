import itertools
import secrets
from contextlib import ExitStack
from datetime import UTC, datetime

import pytest

pytest.register_assert_rewrite("tests.e2e.external", "tests.e2e.scenario", "tests.e2e.world")

from .external import ExternalScenario, ExternalWorld  # noqa: E402
from .scenario import Scenario  # noqa: E402
from .world import World  # noqa: E402

_numbers = itertools.count(1)
# What a node of kind has free on a machine of four cores.
_SMALL_NODE = "2", "8Gi"


def pytest_itemcollected(item):
    # Longer than any wait within a test, whose message says more.
    item.add_marker(pytest.mark.timeout(900))


@pytest.fixture(scope="package")
def world(pytestconfig):
    with ExitStack() as stack:
        yield ExternalWorld(stack, pytestconfig.option) if pytestconfig.option.kubeconfig else World(stack)


@pytest.fixture
def scenario(world, request):
    if isinstance(world, ExternalWorld):
        yield from _external(world)
    else:
        yield from _local(world, _SMALL_NODE if request.node.get_closest_marker("any_cluster") else ())


def _external(world):
    began, restarts = datetime.now(UTC), world.operator_restarts()
    scenario = ExternalScenario(world, f"semiflex-test-{secrets.token_hex(3)}", *_SMALL_NODE)
    yield scenario
    try:
        log = world.operator_log(began)
        print(scenario.describe(), *log.splitlines()[-60:], sep="\n")
        assert scenario.broken_rules() == []
        assert "Traceback" not in log
        assert "kopf stopped" not in log
        assert world.operator_restarts() == restarts + scenario.operators_killed
    finally:
        scenario.remove()


def _local(world, node_size):
    """Whatever else a test asserts, the operator must keep the rules and its permissions, and not crash."""
    world.reset()
    logged = {operator: len(operator.output()) for operator in world.operators}
    asked = len(world.cluster.operator_requests())
    scenario = Scenario(world, f"s{next(_numbers):02}", *node_size)
    yield scenario
    try:
        log = "\n".join(operator.output()[logged.get(operator, 0) :] for operator in world.operators)
        # pytest shows this for a test that failed.
        print(scenario.describe(), *log.splitlines()[-60:], sep="\n")
        assert scenario.broken_rules() == []
        assert _never_allowed(world.cluster.operator_requests(), asked) == set()
        assert "Traceback" not in log
    finally:
        scenario.remove()


def _never_allowed(requests, start):
    """A starting API server refuses everyone until it has read the roles, so one refusal proves nothing."""

    def judged(decision, among):
        return {
            (each["verb"], *map(each.get("objectRef", {}).get, ("resource", "subresource")))
            for each in among
            if each.get("annotations", {}).get("authorization.k8s.io/decision") == decision
        }

    return judged("forbid", requests[start:]) - judged("allow", requests)
