"""Curves of PSNR against time, as an SVG picture."""

import html
import math

Curve = list[tuple[float, float]]  # seconds and decibels

_LEFT, _TOP, _WIDTH, _HEIGHT = 52, 14, 480, 300
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # told apart by most eyes


def curves_svg(curves: dict[str, Curve]) -> str:
    points = [point for curve in curves.values() for point in curve]
    times, scores = _ticks(0, max(time for time, _ in points)), _ticks(*(f(db for _, db in points) for f in (min, max)))

    def x(time: float) -> float:
        return round(_LEFT + _WIDTH * time / times[-1], 1)

    def y(score: float) -> float:
        return round(_TOP + _HEIGHT * (scores[-1] - score) / (scores[-1] - scores[0]), 1)

    right, bottom = _LEFT + _WIDTH, _TOP + _HEIGHT
    parts = [f'<path d="M{_LEFT} {y(score)}H{right}" stroke="#ddd"/>' for score in scores]
    parts += [f'<text x="{_LEFT - 6}" y="{y(score) + 4}" text-anchor="end">{score:g}</text>' for score in scores]
    parts += [f'<text x="{x(time)}" y="{bottom + 18}" text-anchor="middle">{time:g}</text>' for time in times]
    parts.append(f'<text x="{_LEFT + _WIDTH / 2}" y="{bottom + 38}" text-anchor="middle">Training time (s)</text>')
    turned = f"translate(14 {_TOP + _HEIGHT / 2}) rotate(-90)"
    parts.append(f'<text transform="{turned}" text-anchor="middle">Held-out PSNR (dB)</text>')
    for index, (name, curve) in enumerate(curves.items()):
        colour, dashes = _COLOURS[index % len(_COLOURS)], "6 3" if index >= len(_COLOURS) else "none"
        line = " ".join(f"{x(time)},{y(score)}" for time, score in curve)
        parts.append(
            f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"/>'
        )
        parts += [f'<circle cx="{x(time)}" cy="{y(score)}" r="2.5" fill="{colour}"/>' for time, score in curve]
        parts.append(f'<text x="{right + 14}" y="{_TOP + 10 + 18 * index}" fill="{colour}">{html.escape(name)}</text>')
    size = f'width="{right + 24 + 7 * max(map(len, curves))}" height="{max(bottom + 48, _TOP + 18 * len(curves))}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])


def _ticks(low: float, high: float) -> list[float]:
    """Round numbers that span the range."""
    span = max(high - low, 0.1)
    decade = 10 ** math.floor(math.log10(span / 8))
    step = next(decade * each for each in (1, 2, 5, 10) if decade * each >= span / 8)
    first = math.floor(low / step)
    return [step * index for index in range(first, max(math.ceil(high / step), first + 1) + 1)]
