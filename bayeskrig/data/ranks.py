"""Renumber small integer labels in linear time."""

import numpy as np

from bayeskrig.data.arrays import Integers


def ranks(labels: Integers) -> tuple[Integers, Integers]:
    """One position of each distinct label and each entry's rank, for small labels, without sorting."""
    labels = labels - lowest if (lowest := labels.min()) else labels
    position = np.full(labels.max() + 1, -1)
    position[labels] = np.arange(len(labels))
    used = position >= 0
    return (position, labels) if used.all() else (position[used], (np.cumsum(used) - 1)[labels])
