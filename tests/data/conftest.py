import functools

import pytest

from tests.data.support import load


@pytest.fixture(scope="session")
def _loaded():
    return functools.cache(lambda name: load(name).likelihood)


@pytest.fixture
def built_in(real_data, _loaded):
    """A built-in likelihood by name, read once for all tests."""
    return _loaded
