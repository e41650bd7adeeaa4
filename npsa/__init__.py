"""Nonparametric population PK/PD modelling with Pmetrics' files.

The public names are listed in __init__.pyi. Each loads on first use, so that `npsa --help` is quick.
"""

from typing import Any

import lazy_loader

from npsa.likelihood.ranks import end_all_on_uncaught_error as _end_all_on_uncaught_error

_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_end_all_on_uncaught_error()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("npsa")
    return _public_name(name)
