"""Names that a package offers without importing their modules until they are used."""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any


def lazy_attributes(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a package's `__getattr__`. `modules` gives the module that defines each name."""

    def attribute(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        is_module = modules[name] == f"{package}.{name}"
        return pkgutil.resolve_name(f"{modules[name]}:{'' if is_module else name}")

    return attribute
