"""Forwarding only."""

from tagloss.records._capture_histories import (  # noqa: F401  # forwarding
    CaptureHistories,
    count_tags,
    from_now_on,
    read_histories,
)
from tagloss.records._occasions import TIMES  # noqa: F401  # forwarding

Encounters = CaptureHistories  # forwarding
read_encounters = read_histories  # forwarding
