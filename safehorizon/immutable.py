"""Base class of the objects that are validated once and then never change."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np


class Immutable:
    """Attributes are set through `_set` alone; dicts and arrays become read-only, also after unpickling."""

    def _set(self, **attributes: Any) -> None:
        for key, value in attributes.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            self.__dict__[key] = MappingProxyType(value) if isinstance(value, dict) else value

    def __setattr__(self, key: str, value: object) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __delattr__(self, key: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: dict(value) if isinstance(value, Mapping) else value for key, value in vars(self).items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __repr__(self) -> str:
        shown = (f"{key}={value!r}" for key, value in self.__getstate__().items() if not key.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"
