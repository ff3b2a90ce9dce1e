"""Builders that turn field data, in the layouts that people keep, into records.

Each builder lists every source row that it cannot use, with the reason. By default it raises one
`tagloss.RecordError` with that list as ``problems``; ``errors="drop"`` warns and goes on.
"""

from tagloss.records._counts import from_counts
from tagloss.records._histories import from_histories
from tagloss.records._long import to_long
from tagloss.records._result import Records
from tagloss.records._seasons import to_histories
from tagloss.records._sightings import from_sightings
from tagloss.records._status import from_status
from tagloss.records._tag_numbers import from_tag_numbers

__all__ = [
    "Records",
    "from_counts",
    "from_histories",
    "from_sightings",
    "from_status",
    "from_tag_numbers",
    "to_histories",
    "to_long",
]

# Pickled records then name the public module, which never moves.
Records.__module__ = __name__
