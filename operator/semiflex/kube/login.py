"""Finds the API server and our credentials, the way kubectl and in-cluster clients do."""

import os
from pathlib import Path

import kopf
from kubernetes import client, config

_NAMESPACE_FILE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")


class LoginError(Exception):
    pass


def in_cluster() -> bool:
    return "KUBECONFIG" not in os.environ and "KUBERNETES_SERVICE_HOST" in os.environ


def log_in() -> kopf.ConnectionInfo:
    """Reads the credentials afresh, since tokens rotate. Blocks while an exec plugin runs."""
    found = client.Configuration()
    try:
        if in_cluster():
            config.load_incluster_config(found)
        else:
            config.load_kube_config(os.environ.get("KUBECONFIG"), client_configuration=found)
    except Exception as error:  # the loader also lets YAML, file and type errors through
        source = (
            "the pod's service account" if in_cluster() else os.environ.get("KUBECONFIG", "~/.kube/config")
        )
        raise LoginError(f"cannot log in with {source}: {' '.join(str(error).split())}") from error
    header = next((setting["value"] for setting in found.auth_settings().values()), None) or ""
    scheme, _, token = header.rpartition(" ")
    return kopf.ConnectionInfo(
        server=found.host,
        ca_path=found.ssl_ca_cert,
        insecure=not found.verify_ssl,
        scheme=scheme or None,
        token=token or None,
        certificate_path=found.cert_file,
        private_key_path=found.key_file,
        proxy_url=found.proxy,
    )


def lease_namespaces() -> list[str]:
    """All replicas must agree, or two would lead. So one outside the cluster looks where deploy/ installs."""
    return [_NAMESPACE_FILE.read_text("ascii").strip()] if in_cluster() else ["semiflex-system", "default"]
