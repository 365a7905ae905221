import os

import pytest

os.environ.setdefault("MPLBACKEND", "agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers have the cores already
    os.environ["OMP_NUM_THREADS"] = "1"

from common import small_gaas


@pytest.fixture(scope="session")
def gaas():
    """Shared and never changed: a small GW calculator on spinor GaAs."""
    return small_gaas()


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GWASE_CACHE", str(tmp_path / "cache"))


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that no worker waits for it at the end."""
    items.sort(key=lambda item: item.name != "test_thirty_kills")
