"""`semiflex run`: the operator's flags."""

import click


@click.command()
def run() -> None:
    """Start the operator."""
