"""Keep the clusters that a spike sorter, or its user, labelled as wanted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..recording.choices import Choices, log
from ..recording.containers import SortedSpikes
from ..recording.headers import listing

_STANDARD = ("good", "mua", "noise", "unsorted")


def keep_labelled(
    spikes: SortedSpikes, labels: Sequence[str], choices: Choices, drop: Sequence[str] = ("noise",)
) -> SortedSpikes:
    """``labels`` has one entry per unit. Unless the user chose some, all but those in ``drop`` stay."""
    labels = [label.strip().lower() or "unsorted" for label in labels]
    present = sorted(set(labels))
    wanted = {label.lower() for label in choices.labels} or {*present} - {*drop}
    keep = np.array([label in wanted for label in labels], dtype=bool)
    if not keep.any() or wanted - {*present, *_STANDARD}:
        raise ValueError(f"the clusters are labelled {listing(present)}; choose with {choices.option('labels')}")
    log.info("labels: %s", ", ".join(f"{count} {label}" for label, count in sorted(Counter(labels).items())))
    if keep.all():
        return spikes
    rows = keep[spikes.units]
    log.warning(
        "left out %d cluster(s) labelled %s, with %d spikes; %s chooses what is kept",
        (~keep).sum(),
        listing([label for label in present if label not in wanted]),
        (~rows).sum(),
        choices.option("labels"),
    )
    names = tuple(name for name, kept in zip(spikes.unit_names, keep, strict=True) if kept)
    return replace(spikes, times=spikes.times[rows], units=(keep.cumsum() - 1)[spikes.units[rows]], unit_names=names)
