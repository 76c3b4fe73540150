"""Numbering of readouts by what they have in common."""

import numpy as np

UNROUND = 0.618
"""The golden section. Values are compared in steps that have this factor, so that no round one falls on a border."""

SAME_K = 0.1 * UNROUND
"""k is rounded to this step, in 1/m, to be compared."""


def numbered(*columns: np.ndarray) -> np.ndarray:
    """The rank of each row among the distinct rows."""
    order = np.lexsort(columns[::-1])
    changes = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    rank = np.empty(len(order), int)
    rank[order] = np.concatenate([[0], np.cumsum(changes)])[: len(order)]
    return rank


def numbered_k(k: np.ndarray) -> np.ndarray:
    """`numbered` for rows of k in 1/m."""
    return numbered(*np.rint(k / SAME_K).astype(np.int64).T)


def occurrence(labels: np.ndarray) -> np.ndarray:
    """How many times each label came before."""
    order = np.argsort(labels, kind="stable")
    count = np.empty(len(labels), int)
    count[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return count


def clustered(values: np.ndarray, tolerance: float) -> np.ndarray:
    """The rank of each value's cluster, where a gap above `tolerance` parts two clusters."""
    order = np.argsort(values, kind="stable")
    rank = np.empty(len(values), int)
    rank[order] = np.cumsum(np.diff(values[order], prepend=values[order[:1]]) > tolerance)
    return rank


def groups(labels: np.ndarray, items: np.ndarray, count: int = 0) -> list[np.ndarray]:
    """The `items` that have each of the `labels` from 0 up, in their order. There are at least `count` groups."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(items[np.argsort(labels, kind="stable")], ends[:-1]) if len(ends) else []


def firsts(labels: np.ndarray) -> np.ndarray:
    """Where each distinct label first comes, by rising label."""
    return np.unique(labels, return_index=True)[1]
