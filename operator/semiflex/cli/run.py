"""`semiflex run`: the operator's flags."""

import click

from semiflex.cli.load_options import load_options
from semiflex.cli.traffic_options import HOST_PORT, traffic_options
from semiflex.load.settings import LoadSettings
from semiflex.traffic.settings import Address, TrafficSettings


@click.command()
@click.option("--metrics-address", type=HOST_PORT, help="Serve /metrics, /healthz and /readyz here.")
@click.option("--extender-address", type=HOST_PORT, help="Serve kube-scheduler's extender calls here.")
@click.option(
    "--pool",
    "pools",
    multiple=True,
    metavar="NAME",
    help="Manage only this pool and its apps. Repeat it for several.  [default: every pool]",
)
@click.option(
    "--lease-name",
    default="semiflex",
    show_default=True,
    metavar="NAME",
    help="The Lease that the replicas share. Operators for different pools need different names.",
)
@click.option(
    "--lease-namespace",
    metavar="NAMESPACE",
    help="Where the replicas keep their Lease.  [default: the pod's own; outside a cluster, "
    "semiflex-system if it exists, else default]",
)
@click.option(
    "--lease-seconds",
    type=click.IntRange(2, 600),
    default=15,
    show_default=True,
    metavar="SECONDS",
    help="How long a silent leader keeps its Lease.",
)
@click.option(
    "--log-level", type=click.Choice(["debug", "info", "warning"]), default="info", show_default=True
)
@traffic_options
@load_options
def run(
    metrics_address: Address | None,
    extender_address: Address | None,
    pools: tuple[str, ...],
    lease_name: str,
    lease_namespace: str | None,
    lease_seconds: int,
    log_level: str,
    traffic: TrafficSettings,
    load: LoadSettings,
) -> None:
    """Start the operator, in a cluster or with KUBECONFIG. Nothing listens unless a flag asks for it."""
    import asyncio

    from semiflex.cli.log import log_as_json
    from semiflex.kube.operator import Settings, operate
    from semiflex.traffic.balancer import StartError

    log_as_json(log_level)
    settings = Settings(
        metrics_address,
        lease_namespace,
        lease_seconds,
        lease_name,
        frozenset(pools),
        extender_address,
        traffic,
        load,
    )
    try:
        asyncio.run(operate(settings))
    except StartError as error:
        raise click.ClickException(str(error)) from None
