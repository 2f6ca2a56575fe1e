import contextlib

import pytest

from harness import Site
from stand_in_api import Api


@pytest.fixture
def site(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Site(tmp_path, stack)


@pytest.fixture
def api(site):
    with contextlib.closing(Api(site.brokers, site.topic)) as api:
        yield api
