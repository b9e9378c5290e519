"""A simulator for robots among people, with the robot's whole mind in the loop.

The public API is listed in `__init__.pyi`, and later releases keep it. The modules behind it may change.
"""

import sys
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

import lazy_loader
import wrapt

__version__ = "0.3.0"

# Imported on first use: numba, GTSAM and CasADi take a second to load, and `--help` needs none of them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


@wrapt.when_imported("gymnasium")
def _register_environment(gymnasium: ModuleType) -> None:
    gymnasium.register("dynosim/Navigation-v0", entry_point="dynosim.rl.environment:NavigationEnv")


@wrapt.when_imported("numba.core.config")
def _hide_old_coverage(_: ModuleType) -> None:
    """numba fails to import if it finds `coverage` before 7.6.1, as in Ubuntu 24.04 (numba/numba#10239)."""
    with suppress(ImportError):
        coverage = import_module("coverage")
        if not hasattr(getattr(coverage, "types", None), "TShouldTraceFn"):
            modules: dict[str, Any] = sys.modules
            modules["coverage"] = None  # makes `import coverage` raise ImportError
            wrapt.register_post_import_hook(lambda _: modules.update(coverage=coverage), "numba.misc.coverage_support")
