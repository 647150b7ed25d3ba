import pytest

from faultloc_engine.core import compiled


@pytest.fixture(autouse=True, scope="package")
def compiled_kernels():
    """Which form of a kernel a test runs should not depend on how long the tests before it took."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "PYTHON_SECONDS", 0)
        yield
