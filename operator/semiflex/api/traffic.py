"""The `traffic` block of a SemiFlexApp: its ports, and one block for each balancer."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, WithJsonSchema, model_validator

from semiflex.api.schema import Json, Model, rules

MAX_PORTS = 16

_PORT_NAME = r"^[a-z0-9]+(-[a-z0-9]+)*$"
_DEFAULT_SERVICE_PORT = 80

_ONE_KIND_OF_PORT = "give either port or ports"
_DISTINCT_PORTS = "each of ports needs a name and a port of its own"

PortNumber = Annotated[int, Field(ge=1, le=65535, strict=True)]
PortName = Annotated[str, Field(max_length=15, pattern=_PORT_NAME)]
PodPort = Annotated[
    PortNumber | Annotated[PortName, Field(pattern=r"^([0-9]+-?)*[a-z](-?[a-z0-9])*$")],
    WithJsonSchema(
        {
            "x-kubernetes-int-or-string": True,
            "maxLength": 15,
            "pattern": _PORT_NAME,
            # Kubernetes 1.33 ignores maxLength here when it estimates a rule's cost. So the rule can afford
            # only a very short expression, which asks for a letter, and `in` where `==` would cost as much.
            **rules(
                (
                    r"type(self) in [int] ? self >= 1 && self <= 65535 : self.matches(r'\pL')",
                    "must be a number from 1 to 65535 without quotes, or the name of a container port",
                )
            ),
        }
    ),
]
# The Gateway API's own schema checks these, strictly, when the route is written.
PassedOn = Annotated[Json, WithJsonSchema({"type": "object", "x-kubernetes-preserve-unknown-fields": True})]


class Port(Model):
    name: PortName
    """What routes, Envoy clusters and HAProxy backends call this port."""
    port: PortNumber
    """Its number in the app's Services."""
    target_port: PodPort | None = None
    """The number or name of the container port that takes the requests. The same as `port` when omitted."""
    protocol: Literal["HTTP", "HTTP2", "TCP"] = "HTTP"
    """What the pods speak. HTTP2 is without TLS, as for gRPC. Default HTTP."""

    @property
    def on_pod(self) -> int | str:
        return self.target_port or self.port


class ParentRef(Model):
    name: str = Field(min_length=1, max_length=253)
    """The Gateway's name."""
    namespace: str | None = Field(None, min_length=1, max_length=63)
    """Its namespace. The app's own when omitted."""
    section_name: str | None = Field(None, min_length=1, max_length=253)
    """The name of one of its listeners. All of them when omitted."""
    port: PortNumber | None = None
    """The port of its listeners. Any when omitted."""
    group: str | None = Field(None, max_length=253)
    """The API group of a parent that is not a Gateway."""
    kind: str | None = Field(None, min_length=1, max_length=63)
    """The kind of a parent that is not a Gateway."""


Hostname = Annotated[
    str,
    Field(
        max_length=253, pattern=r"^(\*\.)?[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$"
    ),
]


class Route(Model):
    parent_refs: tuple[ParentRef, ...] = Field(min_length=1, max_length=32)
    """The Gateways that the route attaches to."""
    hostnames: tuple[Hostname, ...] = Field((), max_length=16)
    """The host names that it answers for. All of the listener's when omitted."""
    matches: tuple[PassedOn, ...] = Field((), max_length=64)
    """Which requests it takes, as in a rule of the Gateway API's route. All when omitted."""
    filters: tuple[PassedOn, ...] = Field((), max_length=16)
    """What the gateway does to them on the way, as in a rule of the Gateway API's route."""
    port_name: PortName | None = None
    """Which of `ports` takes them. The first when omitted."""


class HttpRoute(Route):
    timeouts: PassedOn | None = None
    """How long requests may take: see `kubectl explain httproute.spec.rules.timeouts`."""


class Declaration(Model):
    """Holds no address on purpose: only the operator's flags say where a balancer is."""


def _port_name_rule(route: str) -> tuple[str, str]:
    return (
        f"!has(self.{route}) || !has(self.{route}.portName) || "
        f"has(self.ports) && self.ports.exists(p, p.name == self.{route}.portName)",
        f"{route}.portName must name one of ports",
    )


class Traffic(Model):
    model_config = ConfigDict(
        json_schema_extra=rules(
            ("has(self.port) != has(self.ports)", _ONE_KIND_OF_PORT),
            (
                "!has(self.ports) || "
                "self.ports.all(p, self.ports.exists_one(q, q.name == p.name || q.port == p.port))",
                _DISTINCT_PORTS,
            ),
            _port_name_rule("httpRoute"),
            _port_name_rule("grpcRoute"),
        )
    )

    port: PodPort | None = None
    """The number or name of the container port that takes the requests. In Services it has the same number,
    or 80 for a name. It speaks HTTP, or HTTP2 where there is a `grpcRoute`."""
    ports: tuple[Port, ...] | None = Field(None, min_length=1, max_length=MAX_PORTS)
    """Several ports, or another protocol, instead of `port`. All follow the same weights."""
    http_route: HttpRoute | None = None
    """Makes semiflex keep an HTTPRoute with the app's name, and the Services behind it."""
    grpc_route: Route | None = None
    """Makes semiflex keep a GRPCRoute with the app's name, and the Services behind it."""
    envoy: Declaration | None = None
    """`{}` says that Envoy balances this app. Envoy is served without it too, but the leading operator cannot
    see an Envoy that is connected to a standby."""
    haproxy: Declaration | None = None
    """`{}` makes semiflex keep the servers of the app's backend in the HAProxy that the operator knows."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.port is None) == (self.ports is None):
            raise ValueError(_ONE_KIND_OF_PORT)
        ports = self.ports or ()
        names = {port.name for port in ports}
        if not len(ports) == len(names) == len({port.port for port in ports}):
            raise ValueError(_DISTINCT_PORTS)
        for field, route in (("httpRoute", self.http_route), ("grpcRoute", self.grpc_route)):
            if route and route.port_name and route.port_name not in names:
                raise ValueError(_port_name_rule(field)[1])
        return self

    def all_ports(self) -> tuple[Port, ...]:
        """`ports`, or what `port` stands for. The first is the app's main port."""
        if self.ports:
            return self.ports
        number = self.port if isinstance(self.port, int) else _DEFAULT_SERVICE_PORT
        if self.grpc_route:
            return (Port(name="grpc", port=number, target_port=self.port, protocol="HTTP2"),)
        return (Port(name="http", port=number, target_port=self.port),)
