"""The public exception. It is defined in `pkmodels`, because every layer raises it."""

from pkmodels.errors import InputError

__all__ = ["InputError"]
