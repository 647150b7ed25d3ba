"""The code that runs inside the project's interpreter: Python 3.9 or newer, with only the standard library and pytest.

It is copied into a work folder as the package `faultloc_guest`, so its imports are relative and reach nothing else of
faultloc. It talks to the host through files in that folder: `settings` one way, and journals the other.

PYTEST_DONT_REWRITE
"""
