"""Times of day, as planners write them: `09:30`, `9:30:15 pm`, or the start of `09:30-10:00`."""

import datetime
import re

SECONDS_IN = {"milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0}
DAY = 86400
_CLOCK = re.compile(
    r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?\s*(?:([ap])\.?m\.?)?(?:\s*(?:[-–]|to)\s*\d{1,2}:\d\d.*)?",
    re.IGNORECASE,
)


def seconds_since_midnight(value: object) -> int | None:
    """None if the value is not a time of day."""
    text = value.strftime("%H:%M:%S") if isinstance(value, datetime.time) else value
    if not isinstance(text, str) or not (found := _CLOCK.fullmatch(text.strip())):
        return None
    hours, half = int(found[1]), (found[4] or "").lower()
    if hours > (12 if half else 24):
        return None
    hours = hours % 12 + 12 * (half == "p") if half else hours
    return 3600 * hours + 60 * int(found[2]) + int(found[3] or 0)
