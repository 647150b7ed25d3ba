import os

import pytest


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep builds and compiled modules out of the user's own cache, and an active environment out of the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        for name in {"VIRTUAL_ENV", "CONDA_PREFIX"} & os.environ.keys():
            patch.delenv(name)
        yield
