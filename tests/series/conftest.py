from pathlib import Path

import pytest


def pytest_collection_modifyitems(items):
    """Here a warning to the user fails any test that does not expect it."""
    strict = pytest.mark.filterwarnings("error::buq_dask.errors.BuqWarning")
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent) and "synthetic" not in item.path.name:
            item.add_marker(strict, append=False)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "load.csv"
