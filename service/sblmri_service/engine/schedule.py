"""Sending frames at a scanner's pace."""

import time

MOST_LATE_SECONDS = 0.25


def next_due(last: float, interval: float) -> float:
    """When to send a frame, by the monotonic clock. A late frame's time is made up, but not a long stall's."""
    now = time.monotonic()
    return last + interval if last + interval > now - MOST_LATE_SECONDS else now
