"""deploy/, judged by the real API server."""

import pytest
import yaml

from localcluster.api import Api, ApiError
from localcluster.control_plane import OPERATOR_NAMESPACE
from localcluster.process import CHECKOUT, LOOPBACK, wait_for


def test_the_operators_pods_meet_the_restricted_security_level_and_go_to_two_nodes(cluster):
    cluster.add_nodes(["a", "b"])
    assert cluster.kubectl("apply", "-f", CHECKOUT / "deploy" / "semiflex.yaml").stderr == ""
    cluster.kubectl("rollout", "status", "deployment/semiflex", "-n", OPERATOR_NAMESPACE, "--timeout=120s")
    assert {pod["spec"]["nodeName"] for pod in cluster.api.items("pods", OPERATOR_NAMESPACE)} == {"a", "b"}


def test_no_rule_has_a_wildcard_or_names_secrets():
    manifests = yaml.safe_load_all((CHECKOUT / "deploy" / "rbac.yaml").read_text())
    words = {
        word
        for each in manifests
        for rule in each.get("rules", [])
        for words in rule.values()
        for word in words
    }
    assert "pods/resize" in words
    assert not [word for word in words if "*" in word or "secrets" in word]


def test_the_service_account_is_held_to_its_rules_and_audited(cluster):
    plane = cluster.control_plane
    api = Api(f"https://{LOOPBACK}:{plane.port}", plane.certificate, cluster.operator_token())
    assert api.items("semiflexapps") == []
    with pytest.raises(ApiError, match="403"):
        api.delete("nodes", "any")
    (write,) = wait_for(cluster.operator_writes, "the audit event")
    assert (write["verb"], write["responseStatus"]["code"]) == ("delete", 403)
