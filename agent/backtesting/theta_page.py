"""The page of a calibration of θ. It has the web page's style sheet, and no script."""

from importlib.resources import files

import numpy as np
import pandas as pd

from ...connectors import web

_PAPER_THETA = 0.64
_TITLES = {"cv": "CV-residual, %", "gain": "Gain over persistence, %", "default": "Slots in the default state, %"}
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 560, 280, 44, 548, 24, 244
_STYLE = """
text { fill: var(--soft); font-size: 11px; }
text.end { text-anchor: end; }
text.middle { text-anchor: middle; }
text.major { fill: var(--ink); font-weight: 600; }
line { stroke: var(--grid); }
line.theta { stroke: var(--ink); stroke-dasharray: 3 3; }
path.line { fill: none; stroke: var(--load); stroke-width: 2; }
th:first-child, td:first-child { text-align: left; }
"""


def page(curve: pd.DataFrame, theta: float) -> str:
    style = (files(web) / "static" / "page.css").read_text("utf-8")
    named = {"Calibrated": theta, "Li et al.": _PAPER_THETA, "Network nearly always": 0.0, "Persistence always": 1.0}
    head = "".join(f"<th>{title}</th>" for title in ("", "θ", *_TITLES.values()))
    by_theta, rows = {row["theta"]: row for row in curve.to_dict("records")}, ""
    for name, value in named.items():
        cells = "".join(f"<td>{by_theta[value][column]:z.1f}</td>" for column in _TITLES)
        rows += f"<tr><td>{name}</td><td>{value:.2f}</td>{cells}</tr>"
    charts = "".join(_chart(curve, column, theta) for column in ("cv", "default"))
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Calibration of θ</title>
<style>{style}{_STYLE}</style>
<main>
<div class="title"><h1>Calibration of θ</h1>
<p>The next slot after the warm-up, as the mean over meters. CLSAF gives persistence unless the best autocorrelation
exceeds θ.</p></div>
<div class="pair">{charts}</div>
<section class="card scroll"><table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></section>
<p class="note">To use it, set <code>theta = {theta:.2f}</code> under <code>[clsaf]</code> in the config.</p>
</main>
</html>
"""


def _chart(curve: pd.DataFrame, column: str, theta: float) -> str:
    ticks = _round_ticks(curve[column].min(), curve[column].max())

    def x(value: float) -> str:
        return f"{np.interp(value, (0, 1), (_LEFT, _RIGHT)):.1f}"

    def y(value: float) -> str:
        return f"{np.interp(value, (ticks[0], ticks[-1]), (_BOTTOM, _TOP)):.1f}"

    points = "L".join(f"{x(a)} {y(b)}" for a, b in zip(curve["theta"], curve[column], strict=True))
    marks = [
        *(f'<line x1="{_LEFT}" x2="{_RIGHT}" y1="{y(tick)}" y2="{y(tick)}"/>' for tick in ticks),
        *(f'<text class="end" x="{_LEFT - 8}" y="{y(tick)}" dy="4">{tick:g}</text>' for tick in ticks),
        *(f'<text class="middle" x="{x(n / 10)}" y="{_BOTTOM + 17}">{n / 10:g}</text>' for n in range(11)),
        f'<text class="middle" x="{x(0.5)}" y="{_HEIGHT - 3}">θ</text>',
        f'<line class="theta" x1="{x(theta)}" x2="{x(theta)}" y1="{_TOP}" y2="{_BOTTOM}"/>',
        f'<text class="middle major" x="{x(theta)}" y="{_TOP - 8}">{theta:.2f}</text>',
        f'<path class="line load" d="M{points}"/>',
    ]
    return (
        f'<section class="card"><h2>{_TITLES[column]}</h2><div class="chart">'
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{_TITLES[column]}, against θ">'
        f"{''.join(marks)}</svg></div></section>"
    )


def _round_ticks(low: float, high: float) -> list[float]:
    """At least two, from at most `low` to at least `high`."""
    rough = max(high - low, 1e-3 * high, 0.1) / 6
    step = next(step for step in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10]) if step >= rough)
    first = int(low // step)
    return [float(number * step) for number in range(first, max(int(np.ceil(high / step)), first + 1) + 1)]
