"""Warnings about cells: counted in each chunk, carried in its part, and worded for the whole sweep."""

import json
from collections import Counter

import numpy as np

from stochstab.errors import Notice
from stochstab.questions.chunked import Part

WARNINGS = "warnings"
"""The array of a part that holds the counts, as the bytes of JSON."""

# Warnings with one code may differ from cell to cell, as when they name a point. So many are shown.
_MOST_TEXTS = 2


def with_counts(part: Part, counts: Counter[Notice]) -> Part:
    """Return a part with more warnings counted."""
    entries = [[*notice.to_json(), cells] for notice, cells in (counts_in(part) + counts).items()]
    return part | {WARNINGS: np.frombuffer(json.dumps(entries).encode(), dtype=np.uint8)}


def counts_in(part: Part) -> Counter[Notice]:
    """Return by warning the number of a part's cells that it is about."""
    entries = json.loads(part[WARNINGS].tobytes()) if WARNINGS in part else ()
    return Counter({Notice(code, text): cells for code, text, cells in entries})


def worded(counts: Counter[Notice], subject: str = "") -> list[Notice]:
    """Return one warning for each code: what a single request says, after the number of cells."""
    by_code: dict[str, list[Notice]] = {}
    for notice in counts:
        by_code.setdefault(notice.code, []).append(notice)
    warnings = []
    for code, notices in by_code.items():
        cells, texts = sum(counts[notice] for notice in notices), " ".join(notices[:_MOST_TEXTS])
        such = ", such as" * (len(notices) > 1)
        warnings.append(Notice(code, f"In {cells:,} of the cells{subject}{such}: {texts}"))
    return warnings
