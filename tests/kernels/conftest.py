import pytest

from tensorly_pbtd.kernels import loading


@pytest.fixture(autouse=True, scope="module")
def _kernel(kernel):
    """Every test in this folder needs it."""
    assert loading.is_available()
