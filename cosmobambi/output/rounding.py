"""Numbers to the digits that their errors support."""

import math

from cosmobambi.output.marginals import Interval

ABSENT = "-"


def rounded(value: float, error: float) -> str:
    """To the second digit of the error."""
    if not math.isfinite(value):
        return ABSENT if math.isnan(value) else str(value)
    if not (math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    last = _exponent(error) - 1
    first = max(_exponent(value), last + 1) if value else last + 1
    if first < -4 or last > 3 or first - last > 16:
        return f"{value / 10.0**first:z.{min(first - last, 16)}f}e{first}"
    return f"{round(value, -last):z.{max(-last, 0)}f}"


def with_error(value: float, error: float) -> str:
    if math.isnan(value):
        return "unknown"
    if not math.isfinite(value):
        return str(value)
    return f"{rounded(value, error)} ± {'unknown' if math.isnan(error) else rounded(error, error)}"


def fixed(value: float, decimals: int, sign: str = "") -> str:
    return ABSENT if math.isnan(value) else f"{value:{sign}z.{decimals}f}"


def interval_text(interval: Interval, error: float) -> str:
    low, high = (None if edge is None else rounded(edge, error) for edge in interval)
    if low is None:
        return "no limit" if high is None else f"< {high}"
    if high is None:
        return f"> {low}"
    return ABSENT if low == ABSENT else f"{low} to {high}"


def duration_text(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"


def _exponent(value: float) -> int:
    """Once rounded to two digits, so that 0.0999 counts as 0.10."""
    return max(int(f"{value:.1e}".partition("e")[2]), -300)
