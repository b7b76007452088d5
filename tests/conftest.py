from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public traces beside the checkout. Their terms keep them out of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the workload data is not at ../shared/data beside the checkout")
    return folder
