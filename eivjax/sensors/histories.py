"""Which histories of rejections the robust filter must run, in blocks of samples.

The decisions of the search form a tree. The filter needs the best history at each sample, and all
the histories at the last one, to resume from. Most other branches die out, and are never run.
A *place* is an index along the second axis of the `Decisions`, and place 0 is the best history.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.numerics.backend import xp
from eivjax.numerics.literals import literal
from eivjax.sensors.hypotheses import Decisions

_BLOCK = 32  # samples; a block in which the tree has no branch may be longer


class Histories(NamedTuple):
    """The histories that are run through one block. The records lead every field."""

    origin: Array  # (histories,), the place of each among the decisions before the block
    rejected: Array  # (histories, samples, r + m)
    ended: Array  # (histories, samples), true where a history has died out
    best: Array  # (samples,), the history that is the best at each sample
    kept: Array  # (places,), the history that ends in each place of the last decisions


def of_one_sample(decisions: Decisions) -> Histories:
    """All the histories of one sample. A traced filter cannot choose among them by value."""
    zeros = xp.zeros_like(decisions.parent)
    return Histories(
        origin=decisions.parent,
        rejected=decisions.rejected[:, :, None],
        ended=xp.zeros((*zeros.shape, 1), bool),
        best=zeros[:, :1],
        kept=zeros + np.arange(zeros.shape[1], dtype=zeros.dtype),
    )


def in_blocks(decisions: Decisions) -> Iterator[tuple[np.ndarray, Histories]]:
    """The times of each block and the histories that it needs, from a plain call's decisions."""
    parent = np.asarray(decisions.parent)
    rejected = np.asarray(decisions.rejected)
    continued = _continued(parent)
    branches = continued[:, :, 1:].any((1, 2)) | ~continued[:, :, 0].all(1)
    # The last block needs every history, so it is kept short.
    starts = np.r_[0, np.arange(len(parent) - _BLOCK // 2, 0, -_BLOCK)[::-1]]
    branched = np.logical_or.reduceat(branches, starts)
    edges = [*starts[np.r_[True, branched[1:] | branched[:-1]]], len(parent)]
    for first, stop in itertools.pairwise(edges):
        block = slice(first, stop)
        yield np.arange(first, stop), _traced_back(parent[block], rejected[block], continued[block])


def _continued(parent: np.ndarray) -> np.ndarray:
    """Which places `(T, records, places)` lead to a later best history, or to the end."""
    continued = np.zeros(parent.shape, bool)
    is_best = np.arange(parent.shape[-1]) == 0
    continued[-1] = True
    for k in range(len(parent) - 1, 0, -1):
        record, place = np.nonzero(continued[k] | is_best)
        continued[k - 1, record, parent[k, record, place]] = True
    return continued


def _traced_back(parent: np.ndarray, rejected: np.ndarray, continued: np.ndarray) -> Histories:
    """One history for each best one that dies out in this block, and for each that goes on."""
    length, records, places = parent.shape
    is_end = np.concatenate([continued[-1], ~continued[:, :, 0].T], 1)
    # A power of two keeps the number of shapes small, each of which might be compiled.
    count = 1 << int(is_end.sum(1).max() - 1).bit_length()
    end = np.argsort(~is_end, 1, stable=True)[:, :count]
    record = np.arange(records)[:, None]
    end = np.where(is_end[record, end], end, end[:, :1])
    place = np.where(end < places, end, 0)
    last = np.where(end < places, length - 1, end - places)
    ends_there = (place[:, None] == np.arange(places)[:, None]) & (last == length - 1)[:, None]
    kept = ends_there.argmax(2)

    path = np.zeros((*place.shape, length), int)
    for k in reversed(range(length)):
        path[..., k] = place
        place = np.where(last >= k, parent[k][record, place], place)
    time = np.arange(length)
    ended = time > last[..., None]
    best = ((path == 0) & ~ended).argmax(1)
    fields = place, rejected[time, record[..., None], path], ended, best, kept
    return Histories._make(map(literal, fields))
