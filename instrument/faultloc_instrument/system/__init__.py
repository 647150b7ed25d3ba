"""Careful use of the machine: files, processes and git. Nothing here knows what a test is."""
