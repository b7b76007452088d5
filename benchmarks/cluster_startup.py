"""Time from `kubectl apply` to Ready for apps of a real trace, as SemiFlexApps and as plain Deployments.

Both run on one local cluster, in turns. The plain ones go through the stock scheduler with MostAllocated.
"""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

from localcluster.api import Json, path_of
from localcluster.apps import app_manifest, is_live, is_served, plain_deployment, plain_pod_spec
from localcluster.cluster import LocalCluster
from localcluster.control_plane import PACKING_SCHEDULER
from localcluster.operator import Operator
from localcluster.process import CHECKOUT, wait_for
from localcluster.traces import first_rows

DATA = CHECKOUT.parent / "shared" / "data"


def time_until_ready(
    cluster: LocalCluster, resource: str, manifests: Sequence[Json], is_ready: Callable[[Json], object]
) -> tuple[float, int]:
    """The seconds until all are ready, and the nodes that they then use. Leaves the cluster empty again."""
    api, namespace = cluster.api, manifests[0]["metadata"]["namespace"]
    cluster.add_namespace(namespace)
    version = api.listing(resource, namespace)["metadata"]["resourceVersion"]
    ready: dict[str, object] = {}
    with ThreadPoolExecutor() as pool:
        began = time.monotonic()
        applying = pool.submit(cluster.kubectl_apply, manifests)
        for event in api.watch(resource, version, namespace, seconds=60 + len(manifests)):
            ready[event["object"]["metadata"]["name"]] = is_ready(event["object"])
            if len(ready) == len(manifests) and all(ready.values()):
                break
        else:
            applying.result()
            raise click.ClickException(f"Only {sum(map(bool, ready.values()))} {resource} became ready.")
        seconds = time.monotonic() - began
    nodes = {pod["spec"]["nodeName"] for pod in api.items("pods", namespace) if is_live(pod)}
    api.delete(resource, namespace=namespace)
    wait_for(lambda: not api.items("replicasets", namespace), "the ReplicaSets to go", timeout=600)
    api.request("DELETE", f"{path_of('pods', namespace=namespace)}?gracePeriodSeconds=0")
    return seconds, len(nodes)


@click.command(help=__doc__)
@click.option("--apps", default=100, show_default=True, type=click.IntRange(1, 1000))
@click.option("--rounds", default=3, show_default=True, type=click.IntRange(1))
@click.option("--data", default=DATA, type=click.Path(path_type=Path), help="The folder of traces.")
def main(apps: int, rounds: int, data: Path) -> None:
    if not data.is_dir():
        click.echo(f"Skipped: the traces are not at {data}.")
        return
    rows = first_rows(data, apps)
    ratios = []
    with LocalCluster() as cluster, Operator(cluster):
        cluster.add_nodes([f"node-{n:03}" for n in range(2 + math.ceil(apps * 0.3))], cpu="32", memory="96Gi")
        click.echo("round  plain: seconds  nodes  semiflex: seconds  nodes  time ratio")
        for number in range(1, rounds + 1):
            plain = [
                plain_deployment(
                    row.name,
                    f"plain-{number}",
                    plain_pod_spec(row.cpu, row.memory, schedulerName=PACKING_SCHEDULER),
                )
                for row in rows
            ]
            ours = [app_manifest(row.name, f"semiflex-{number}", row.cpu, row.memory) for row in rows]
            stock = time_until_ready(
                cluster, "deployments", plain, lambda each: each["status"].get("readyReplicas")
            )
            packed = time_until_ready(cluster, "semiflexapps", ours, is_served)
            ratios.append(packed[0] / stock[0])
            click.echo(
                f"{number:5}{stock[0]:16.1f}{stock[1]:7}{packed[0]:19.1f}{packed[1]:7}{ratios[-1]:12.2f}"
            )
    click.echo(f"Median time ratio for {apps} apps: {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    main()
