"""Exact lifted inference by generating functions (Jha, Gogate, Meliou and Suciu 2010)."""
