"""Keep the clusters that a spike sorter, or its user, labelled as wanted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from .choices import Choices, log
from .containers import SortedSpikes
from .headers import MISSING, listing

LABEL_COLUMNS = ("quality", "KSLabel")
"""Where NWB and SpikeInterface keep the curator's label and Kilosort's."""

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
    each = spikes.unit_observed and tuple(compress(spikes.unit_observed, keep))
    units = (keep.cumsum() - 1)[spikes.units[rows]]
    return replace(spikes, times=spikes.times[rows], units=units, unit_names=names, unit_observed=each)


def first_label(*labels: object) -> str:
    """One cluster's label, from its curator's and then its sorter's. Curators leave most clusters as they were."""
    given = (str(label).strip() for label in labels)
    return next((label for label in given if label not in MISSING and label.lower() != "unsorted"), "")
