"""For tests of what reruns find, which must not depend on how busy the machine is."""

UNHURRIED = """
from faultloc_guest import recheck
recheck.LEAST_SECONDS = recheck.LEAST_FOR_CONTRAST = recheck.BRIEF_SECONDS = 60
"""
"""Text for a project's conftest.py that lifts the limits on the time that reruns take."""
