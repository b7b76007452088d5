"""`semiflex run`: the operator's flags and its log."""

import logging

import click

from semiflex.cli.traffic_options import HOST_PORT, traffic_options
from semiflex.traffic.settings import Address, TrafficSettings


def _log_as_json(level: str) -> None:
    from pythonjsonlogger.json import JsonFormatter

    handler = logging.StreamHandler()
    renamed = {"levelname": "level", "name": "logger"}
    handler.setFormatter(
        JsonFormatter("{levelname}{name}{message}", style="{", timestamp="time", rename_fields=renamed)
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("semiflex").setLevel(level.upper())
    # kopf reports each retry and each feature that we turn off. Our own watches tell of an outage once.
    logging.getLogger("kopf").setLevel(logging.DEBUG if level == "debug" else logging.CRITICAL)


@click.command()
@click.option("--metrics-address", type=HOST_PORT, help="Serve /metrics, /healthz and /readyz here.")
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
def run(
    metrics_address: Address | None,
    lease_namespace: str | None,
    lease_seconds: int,
    log_level: str,
    traffic: TrafficSettings,
) -> None:
    """Start the operator, in a cluster or with KUBECONFIG. Nothing listens unless a flag asks for it."""
    import asyncio

    from semiflex.kube.operator import Settings, operate
    from semiflex.traffic.balancer import StartError

    _log_as_json(log_level)
    try:
        asyncio.run(operate(Settings(metrics_address, lease_namespace, lease_seconds, traffic)))
    except StartError as error:
        raise click.ClickException(str(error)) from None
