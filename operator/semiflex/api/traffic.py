"""The `traffic` block of a SemiFlexApp."""

from pydantic import Field

from semiflex.api.schema import Model


class Traffic(Model):
    port: int = Field(ge=1, le=65535)
    """The port on which each pod takes requests."""
