"""What the administrator says about balancers. Light, because the command imports it at every start."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

# Envoy's default back-off between attempts to reconnect is at most 30 s.
DEFAULT_RECONNECT_SECONDS = 35.0
DEFAULT_BACKEND_PREFIX = "semiflex_"


class Address(NamedTuple):
    host: str
    port: int

    @property
    def is_dual_stack(self) -> bool:
        """Whether it is `::`, which stands for every address of both IP families."""
        return ":" in self.host and not self.host.strip(":0")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class TlsFiles:
    certificate: Path
    key: Path
    client_ca: Path | None = None


@dataclass(frozen=True, slots=True)
class TrafficSettings:
    xds_address: Address | None = None
    xds_tls: TlsFiles | None = None
    xds_reconnect_seconds: float = DEFAULT_RECONNECT_SECONDS
    haproxy_addresses: tuple[Address | Path, ...] = ()
    haproxy_backend_prefix: str = DEFAULT_BACKEND_PREFIX
