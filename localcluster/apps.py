"""Read SemiFlexApps and their pods as any client of the API server would."""

from localcluster.api import Json, is_true
from localcluster.kubelet.resources import amount

APP_LABEL = "semiflex.io/app"
# Where the demo's and the tests' pods listen. Unlike 8080, it is seldom taken on all of a machine's addresses.
PORT = 18080


def is_served(app: Json) -> bool:
    """Whether the operator says that all load of the present spec is served."""
    return is_true(app, "Ready") and app["status"].get("observedGeneration") == app["metadata"]["generation"]


def load(app: Json) -> int:
    return amount("cpu", str(app["spec"]["cpuLoad"]))


def weight(pod: Json) -> int:
    return int(pod["metadata"].get("annotations", {}).get("semiflex.io/weight", 0))


def is_live(pod: Json) -> bool:
    """Ready, and not being deleted."""
    return is_true(pod, "Ready") and "deletionTimestamp" not in pod["metadata"]


def serve_on(manifest: Json, port: int = PORT) -> Json:
    """The app, with its first container listening on `port` and balancers sent there."""
    manifest["spec"]["traffic"] = {"port": port}
    manifest["spec"]["template"]["spec"]["containers"][0]["ports"] = [{"containerPort": port}]
    return manifest
