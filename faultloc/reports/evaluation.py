"""The figures of `faultloc eval` as text."""

from __future__ import annotations

from typing import Any

from .text import counted, printable

_ROWS = {
    "top_1": "Top-1 %",
    "top_3": "Top-3 %",
    "top_5": "Top-5 %",
    "top_10": "Top-10 %",
    "mrr": "MRR",
    "within_5_lines": "Within 5 lines %",
    "function_top_1": "Function Top-1 %",
    "fraction_skipped": "Fraction skipped",
}
_SIDE_BY_SIDE = 4


def render(summary: dict[str, Any]) -> str:
    """A column for each model, a few at a time; then the calibration."""
    models = summary["models"]
    lines = [
        f"{counted(summary['bugs'], 'bug')} of {counted(len(summary['projects']), 'project')}; "
        f"in {summary['bugs'] - summary['reachable']:,} the fault is no candidate, which is a miss for every model.",
        *summary["notes"],
        "In brackets: the 95 % bootstrap interval.",
    ]
    for start in range(0, len(models), _SIDE_BY_SIDE):
        names = list(models)[start : start + _SIDE_BY_SIDE]
        rows = [["", *names]]
        rows += [[label, *(_cell(models[name][key], label) for name in names)] for key, label in _ROWS.items()]
        for key in ("top_1", "top_5", "within_5_lines") if any("gain" in models[name] for name in names) else ():
            cells = (_cell(models[name].get("gain", {}).get(key), "%") for name in names)
            rows.append([f"{_ROWS[key][:-2]} over {summary['baseline']}", *cells])
        for kind in ("fixes", "features") if "fixes" in models[names[0]] else ():
            pairs = ("{top_1:.1%} / {top_5:.1%}".format(**models[name][kind]) for name in names)
            rows.append([f"Top-1 / Top-5 on {kind}", *pairs])
        for key, label in (("error", "Calibration error"), ("by_chance", "  by chance alone")):
            errors = (models[name].get("calibration", {}).get(key) for name in names)
            rows.append([label, *("-" if error is None else f"{error:.3f}" for error in errors)])
        lines += ["", *_aligned(rows)]
    for name, model in models.items():
        if "calibration" in model:
            rows = [[f"Top probability ({name})", "bugs", "predicted", "observed"]]
            for band in model["calibration"]["bands"]:
                shares = (f"{band[key]:.0%}" for key in ("predicted", "observed"))
                rows.append([f"{band['from']:.0%} to {band['to']:.0%}", str(band["bugs"]), *shares])
            lines += ["", *_aligned(rows)]
    return "".join(printable(line) + "\n" for line in lines)


def _cell(figure: dict[str, float] | None, label: str) -> str:
    if figure is None:
        return "-"
    mean, low, high = (
        f"{figure[key] * 100:.1f}" if label.endswith("%") else f"{figure[key]:.3f}" for key in ("mean", "low", "high")
    )
    return f"{mean} [{low}, {high}]"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
