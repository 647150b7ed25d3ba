"""NumPy takes a third of the time before the tests start, and is not needed until they have."""

from __future__ import annotations

import os
import sys
from importlib.util import find_spec, module_from_spec


def load_numpy_on_first_use() -> None:
    """Make `import numpy` give a module whose code runs when an attribute or a submodule is first asked for.

    importlib's `LazyLoader` will not do: a second `import` statement already counts as a use.
    """
    if "numpy" in sys.modules or not (spec := find_spec("numpy")) or not (loader := spec.loader):
        return
    module = sys.modules["numpy"] = module_from_spec(spec)
    path = vars(module).pop("__path__")

    def load(name: str) -> object:
        del vars(module)["__getattr__"]
        module.__path__ = path
        # OpenBLAS starts a spinning thread for each core, which ranking has no use for. The tests must not see this.
        added = {"OPENBLAS_NUM_THREADS"} - os.environ.keys()
        os.environ.update(dict.fromkeys(added, "1"))
        try:
            loader.exec_module(module)
        finally:
            for variable in added:
                del os.environ[variable]
        return getattr(module, name)

    vars(module)["__getattr__"] = load
