"""Ways to show a ranking.

Each format is a module with `render(ranking, top) -> str`. A `top` of 0 means all suspects, and None leaves the number
to the format.
"""
