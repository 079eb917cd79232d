"""The `start` of a design, a horizon or a scenario."""

import re
from datetime import date, datetime, time
from typing import Annotated

from pydantic import BeforeValidator

YEARS = range(1900, 3000)  # well inside the calendar, whatever is added to them


def moment(given: object) -> datetime | time:
    """TOML has times of its own, but "07:00" is what people write. Raises ValueError."""
    found = _parsed(given) if isinstance(given, str) else given
    if type(found) is date:
        found = datetime.combine(found, time())
    if not isinstance(found, datetime | time):
        raise ValueError('must be a local time, as "12:00" or "2027-06-21 12:00"')
    if isinstance(found, datetime) and found.year not in YEARS:
        raise ValueError(f"must be in the years {YEARS[0]} to {YEARS[-1]}")
    return found


def _parsed(text: str) -> datetime | time | None:
    kind = datetime if "-" in text[:5] else time
    try:
        found = kind.fromisoformat(re.sub(r"(^| )(?=\d:)", r"\g<1>0", text))
    except ValueError:
        return None
    # Python reads "12.30" as 0.3 s past noon, and "20270621" as 20:27:06.21.
    return None if found.microsecond and not re.search(r":\d\d:\d\d[.,]", text) else found


Moment = Annotated[datetime | time, BeforeValidator(moment)]
