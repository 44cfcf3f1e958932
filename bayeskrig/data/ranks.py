"""Renumber small integer labels in linear time."""

import numpy as np

from bayeskrig.data.arrays import Integers


def ranks(labels: Integers) -> tuple[Integers, Integers]:
    """One position of each distinct label and each entry's rank, for small labels, without sorting."""
    labels = labels - labels.min()
    position = np.full(labels.max() + 1, -1)
    position[labels] = np.arange(len(labels))
    return position[position >= 0], (np.cumsum(position >= 0) - 1)[labels]
