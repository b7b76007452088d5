"""The entry point. Commands import what they need when they run, so that each starts quickly."""

import click

from semiflex.cli.adopt import adopt
from semiflex.cli.explain import explain
from semiflex.cli.plan import plan
from semiflex.cli.release import release
from semiflex.cli.run import run
from semiflex.cli.status import status


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except ImportError as error:
            if error.name != "numpy":
                raise
            raise click.ClickException(str(error)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="semiflex")
def main() -> None:
    """Run the same services on fewer nodes."""


for command in (adopt, explain, plan, release, run, status):
    main.add_command(command)
