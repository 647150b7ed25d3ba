"""Ways to show a ranking. Each format is a module with `render(ranking, top) -> str`, where `top` 0 means all."""
