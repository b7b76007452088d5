"""The times of the week at which a pool may consolidate."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import get_args
from zoneinfo import ZoneInfo

from semiflex.api.pool import Day, Window


def is_open(windows: Sequence[Window], now: float) -> bool:
    return not windows or any(_contains(window, now) for window in windows)


def _contains(window: Window, now: float) -> bool:
    local = datetime.fromtimestamp(now, ZoneInfo(window.time_zone))
    clock = local.strftime("%H:%M")
    if window.start < window.end:
        opened = local if window.start <= clock < window.end else None
    elif clock >= window.start:
        opened = local
    else:
        opened = local - timedelta(days=1) if clock < window.end else None
    return opened is not None and (not window.days or get_args(Day)[opened.weekday()] in window.days)
