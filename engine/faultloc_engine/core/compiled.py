"""Inner loops that Numba compiles, but only once that pays.

Compiling belief propagation takes several seconds on a new installation, and even loading Numba takes most of one. A
`small_kernel` therefore runs as plain Python while its arrays are short and the time spent that way stays under
`PYTHON_SECONDS`. When something does have to be compiled, the `faultloc_engine` logger says so, once.
"""

import functools
import logging
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

PYTHON_SECONDS = 0.7  # for the whole process
PYTHON_ELEMENTS = 10_000  # in all the arrays of one call
NOTICE = "Compiling the engine's inner loops. This takes some seconds, and later runs reuse the result."

Function = TypeVar("Function", bound=Callable[..., Any])


class _Interpreter(threading.local):
    running = False
    seconds = 0.0


_interpreter = _Interpreter()


class _Kernel:
    def __init__(self, function: Callable[..., Any], from_python: bool, small: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._from_python, self._small = function, from_python, small

    def __call__(self, *arguments: Any) -> Any:
        if _interpreter.running:
            return self._function(*arguments)
        self._small = self._small and _interpreter.seconds < PYTHON_SECONDS and _size(arguments) <= PYTHON_ELEMENTS
        if not self._small:
            return self._compiled(*arguments)
        _interpreter.running, start = True, time.thread_time()
        try:
            with np.errstate(all="ignore"):
                return self._function(*arguments)
        finally:
            _interpreter.running = False
            _interpreter.seconds += time.thread_time() - start

    @property
    def _numba_type_(self) -> Any:
        """Lets one kernel call another: Numba asks this of the globals that a function uses."""
        return self._compiled._numba_type_

    @functools.cached_property
    def _compiled(self) -> Any:
        import numba

        _announce_compiling()
        entry = self._from_python
        options = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": not entry}
        try:
            return numba.njit(cache=entry, **options)(self._function)
        except RuntimeError:  # no folder to keep the cache in
            return numba.njit(**options)(self._function)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing. Without reference counting, passing it many arrays is cheap."""
    return cast(Function, _Kernel(function, from_python=True, small=False))


def small_kernel(function: Function) -> Function:
    """A kernel whose work is about linear in its arrays, and which gives the same results as plain Python."""
    return cast(Function, _Kernel(function, from_python=True, small=True))


def subroutine(function: Function) -> Function:
    """A kernel that only other kernels may call. Leaving out its entry from Python saves most of the compile time."""
    return cast(Function, _Kernel(function, from_python=False, small=False))


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, tuple) else getattr(value, "size", 0)


@functools.cache
def _announce_compiling() -> None:
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, started: Any) -> None:  # Numba does not call this for code that it finds in its cache.
            if not self.said and started.data["dispatcher"].py_func.__module__.startswith("faultloc_engine."):
                self.said = True
                logging.getLogger("faultloc_engine").warning(NOTICE)

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
