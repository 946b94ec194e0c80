"""Libraries that only some features need."""

from importlib import import_module
from types import ModuleType

from mdmc_sphere.errors import InputError


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import a library, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed ({error}). "
            f'In the checkout of mdmc_sphere, run: pip install ".[{extra}]"'
        ) from error
