"""The entry point. Commands import what they need when they run, so that each starts quickly."""

import click

from semiflex.cli.plan import plan
from semiflex.cli.run import run


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="semiflex")
def main() -> None:
    """Run the same services on fewer nodes."""


main.add_command(plan)
main.add_command(run)
