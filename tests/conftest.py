import matplotlib
import pytest
from hypothesis import Phase, settings

import npsa
from pkmodels.notes import Note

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


@pytest.fixture(autouse=True)
def every_warning_has_a_kind(monkeypatch):
    """Whichever test draws a warning, it must be a Note."""
    for owner in (npsa.Result, npsa.Analysis, npsa.Check):

        def checked(self, *arguments, build=owner.__init__, **options):
            build(self, *arguments, **options)
            assert all(isinstance(warning, Note) for warning in self.warnings), self.warnings

        monkeypatch.setattr(owner, "__init__", checked)
