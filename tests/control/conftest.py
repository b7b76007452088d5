import pytest

from semiflex.control.cluster import Kind
from tests.control.model import objects
from tests.control.model.world import World


@pytest.fixture
def cluster():
    """Makes a settled model cluster that runs the given apps."""

    def make(*apps, nodes=4, cpu=8, memory="16Gi", pods=(), minor=37, **pool):
        world = World()
        world.server.minor = minor
        if isinstance(nodes, int):
            nodes = [objects.node(f"n{index}", cpu, memory) for index in range(nodes)]
        world.add(Kind.POOL, objects.pool(**pool))
        world.add(Kind.NODE, *nodes)
        world.add(Kind.POD, *pods)
        world.add(Kind.APP, *apps)
        world.settle()
        world.log.clear()
        world.nodes.started = 0
        return world

    return make
