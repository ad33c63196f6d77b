"""Operations on sparse matrices in compressed row (CSR) form.

SciPy checks its arguments on every call, and on a small matrix the checks take longer than the
arithmetic. These functions work on the three arrays of a CSR matrix directly: ``data`` holds the
entries row by row, ``indices`` holds their columns, and row i runs from ``indptr[i]`` up to
``indptr[i + 1]``.
"""

from __future__ import annotations

import copy

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

# SciPy's own routines are the quicker ones on a matrix with more entries than this.
FEW_ENTRIES = 4000
# Two rows are taken to be parallel if their hash values agree to this relative tolerance.
HASH_TOLERANCE = 1e-13


def with_small_indices(matrix: sp.csr_array | sp.csc_array) -> sp.csr_array | sp.csc_array:
    """Change the matrix's index arrays to 32 bits in place, if they fit, and return the matrix."""
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = np.asarray(matrix.indices, np.int32)
        matrix.indptr = np.asarray(matrix.indptr, np.int32)
    return matrix


def with_entries(matrix: sp.csr_array, entries: NDArray) -> sp.csr_array:
    """Return a matrix that has ``entries`` in place of ``matrix.data``.

    The two matrices share their index arrays, so neither's pattern may be changed in place.
    """
    result = copy.copy(matrix)
    result.data = entries
    return result


def magnitudes(matrix: sp.csr_array) -> sp.csr_array:
    """Return the matrix of absolute values, which shares its index arrays with ``matrix``."""
    return with_entries(matrix, abs(matrix.data))


def row_lengths(matrix: sp.csr_array) -> NDArray:
    """Return the number of stored entries in each row."""
    return matrix.indptr[1:] - matrix.indptr[:-1]


def combine_rows(weights: NDArray, matrix: sp.csr_array) -> NDArray[np.float64]:
    """Return ``weights @ matrix``: the sum of the rows, each multiplied by its weight."""
    if len(matrix.data) > FEW_ENTRIES:
        return weights @ matrix
    weighted_entries = matrix.data * weights.repeat(row_lengths(matrix))
    return np.bincount(matrix.indices, weighted_entries, matrix.shape[1]).astype(float)


def stacked(*blocks: sp.csr_array, identity_at: int | None = None) -> sp.csr_array:
    """Return the blocks, which have equal widths, stacked one above the other.

    If ``identity_at`` is given, an identity matrix is put in after that many blocks.
    """
    width = blocks[0].shape[1]
    entries = [block.data for block in blocks]
    columns = [block.indices for block in blocks]
    counts = [row_lengths(block) for block in blocks]
    if identity_at is not None:
        ones = np.ones(width, np.int32)
        entries.insert(identity_at, ones)
        columns.insert(identity_at, np.arange(width, dtype=np.int32))
        counts.insert(identity_at, ones)
    return _from_rows(
        np.concatenate(entries), np.concatenate(columns), np.concatenate(counts), width
    )


def rows_of(matrix: sp.csr_array, rows: NDArray) -> sp.csr_array:
    """Return a copy of ``matrix[rows]``, where ``rows`` is an array of row numbers."""
    if len(matrix.data) > FEW_ENTRIES:
        return matrix[rows]
    counts = row_lengths(matrix)[rows]
    # All entries of a row move by the same distance: its old end less its new end.
    distance = matrix.indptr[rows + 1] - counts.cumsum()
    places = distance.repeat(counts) + np.arange(counts.sum())
    return _from_rows(matrix.data[places], matrix.indices[places], counts, matrix.shape[1])


def parallel_rows(matrix: sp.csr_array) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Find the rows that are multiples of one another, by hashing.

    Return two arrays with one item for each row: ``group``, the number of the earliest row that
    it is a multiple of (its own, if there is none), and ``factor``, its first entry (1 for an
    empty row). Rows of one group are equal once each is divided by its factor. The column indices
    must be sorted. Rows that differ very slightly may be grouped; see ``exactly_parallel``.
    """
    height, width = matrix.shape
    length = row_lengths(matrix)
    row_starts = matrix.indptr[:-1]
    group = np.arange(height)
    factor = np.ones(height)
    has_entries = length > 0
    factor[has_entries] = matrix.data[row_starts[has_entries]]

    # Rows with one entry are parallel exactly if that entry is in the same column.
    is_single = length == 1
    column = matrix.indices[row_starts[is_single]]
    earliest_in_column = np.full(width, height)
    np.minimum.at(earliest_in_column, column, group[is_single])
    group[is_single] = earliest_in_column[column]

    # Parallel rows agree on two random combinations of their entries; others almost never do.
    longer = np.flatnonzero(length > 1)
    probes = np.random.default_rng(0).uniform(1, 2, (2, width))
    first_hash = (matrix @ probes[0] / factor)[longer]
    second_hash = (matrix @ probes[1] / factor)[longer]
    order = np.argsort(first_hash)
    same_as_next = _equals_next(first_hash[order]) & _equals_next(second_hash[order])
    if same_as_next.any():
        sorted_rows = longer[order]
        run_starts = np.flatnonzero(np.r_[True, ~same_as_next])
        run_lengths = np.diff(run_starts, append=len(sorted_rows))
        earliest_in_run = np.minimum.reduceat(sorted_rows, run_starts)
        group[sorted_rows] = np.repeat(earliest_in_run, run_lengths)
    return group, factor


def _equals_next(hashes: NDArray) -> NDArray:
    """Return, for each hash value but the last, whether the next is equal to it within rounding."""
    return abs(np.diff(hashes)) <= HASH_TOLERANCE * (1 + abs(hashes[1:]))


def exactly_parallel(matrix: sp.csr_array) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Find the rows that are multiples of one another, and confirm each match entry by entry.

    Return, for each row, the number of the earliest row that it is a multiple of (its own, if
    there is none), and its first entry, as ``parallel_rows`` does.
    """
    matrix = matrix.sorted_indices()
    group, factor = parallel_rows(matrix)
    normalised = with_entries(matrix, matrix.data / factor.repeat(row_lengths(matrix)))
    mismatches = abs(normalised - normalised[group]) > 8 * np.finfo(float).eps * abs(normalised)
    differs = row_lengths(mismatches) > 0
    return np.where(differs, np.arange(len(group)), group), factor


def _from_rows(entries: NDArray, columns: NDArray, counts: NDArray, width: int) -> sp.csr_array:
    """Build a matrix from its entries and their columns, row by row, and each row's length."""
    index_type = np.int32 if len(entries) < 2**31 else np.int64
    row_starts = np.zeros(len(counts) + 1, index_type)
    counts.cumsum(out=row_starts[1:])
    return sp.csr_array((entries, columns, row_starts), shape=(len(counts), width))
