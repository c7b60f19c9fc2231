"""For how long each meter is usually silent before its loads come."""

import sqlite3
from collections.abc import Container
from itertools import compress

from ..domain.slots import Closing, Quality

# A prompt meter is not among them, and so costs no write.
_NOT_PROMPT = """
SELECT name, last_slot_s, usual_delay_s, last_delay_s FROM meters
WHERE NOT derived AND (coalesce(last_slot_s < ?, 1) OR usual_delay_s OR last_delay_s)
"""
SAVE_DELAYS = "UPDATE meters SET usual_delay_s = ?, last_delay_s = ? WHERE name = ?"


def delays_of(
    sql: sqlite3.Connection, closing: Closing, step_s: int, known: Container[str]
) -> list[tuple[int, int, str]]:
    """The rows for `SAVE_DELAYS`. Ask before the closing's loads are saved.

    The usual delay is the middle one of itself and the last two. So it takes two deliveries in a row to change it, and
    neither an outage nor a batch that a closing cuts in two does.
    """
    now_s = closing.loads.start_s
    before = {name: rest for name, *rest in sql.execute(_NOT_PROMPT, (now_s - step_s,))}
    rows: dict[str, tuple[int, int, str]] = {}
    for loads in (*closing.corrections, closing.loads):
        is_final = (loads.quality == Quality.MEASURED) | (loads.quality == Quality.ESTIMATED)
        for name in compress(loads.meters, is_final.tolist()):
            if (name in before or name not in known) and name not in rows:
                last_slot_s, usual_s, last_s = before.get(name, (None, 0, 0))
                if last_slot_s is None:
                    rows[name] = now_s - loads.start_s, now_s - loads.start_s, name
                elif loads.start_s >= last_slot_s:
                    delay_s = max(0, now_s - step_s - last_slot_s)
                    rows[name] = sorted((usual_s, last_s, delay_s))[1], delay_s, name
    return list(rows.values())
