import matplotlib
import pytest
from hypothesis import Phase, settings

from helpers import REFERENCE

matplotlib.use("Agg")
# No shrinking: with a solver in the loop it takes minutes.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    if not REFERENCE.is_dir():
        pytest.skip("the reference problems are not beside this checkout")
    return REFERENCE
