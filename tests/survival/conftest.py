from contextlib import closing

import pytest

from tests.survival.jobs import Bench


@pytest.fixture(scope="session")
def bench(tmp_path_factory):
    with closing(Bench(tmp_path_factory.mktemp("bench"))) as made:
        yield made
