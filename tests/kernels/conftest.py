import pytest

from tensorly_pbtd import extension


@pytest.fixture(autouse=True, scope="module")
def _kernel(kernel):
    """Every test in this folder needs it."""
    assert extension.is_available()
