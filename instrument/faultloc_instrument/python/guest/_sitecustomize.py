"""Copied to the front of PYTHONPATH as `sitecustomize`, so that every Python process of a test run starts recording.

Tests may start any interpreter, so one that is too old to record in must still be able to read this file.
"""

import os
import sys

_here = os.path.dirname(os.path.abspath(__file__))

if sys.version_info >= (3, 9) and "faultloc_guest" not in sys.modules:
    _saved = sys.dont_write_bytecode, sys.pycache_prefix
    sys.dont_write_bytecode, sys.pycache_prefix = False, None  # compile the guest once, in the work folder
    try:
        _startup = __import__("faultloc_guest.startup").startup
    finally:
        sys.dont_write_bytecode, sys.pycache_prefix = _saved
    _startup.start(os.path.dirname(_here))

# Make way for the `sitecustomize` that this one hides.
sys.path[:] = [_entry for _entry in sys.path if os.path.abspath(_entry) != _here]
_this = sys.modules.pop("sitecustomize")
try:
    __import__("sitecustomize")
except ImportError:
    sys.modules["sitecustomize"] = _this
