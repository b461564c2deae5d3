"""Splitting rows into chunks, so that temporary tensors stay small."""

# The numbers in one chunk: 4 MB in float64, which stays in a CPU's cache.
_ELEMENTS = 2**19
# A kernel that cannot give its diagonal alone builds the square matrix of a whole chunk.
_MOST_ROWS = 2048
# Below this many rows, a call to a model costs more than the arithmetic that it does.
MODEL_ROWS = 256
# A product of matrices is slow with fewer columns.
_LEAST_COLUMNS = 64


def chunk_size(width: int, least: int = MODEL_ROWS) -> int:
    """How many rows to take at once, if each needs `width` numbers. It is never below `least`."""
    return max(min(_ELEMENTS // max(width, 1), _MOST_ROWS), least)


def chunks(count: int, size: int) -> list[slice]:
    """Slices of `size` rows that cover `count` rows."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def column_chunks(rows: int, columns: int) -> list[slice]:
    """Slices that cut a matrix of that shape into small blocks of whole columns."""
    return chunks(columns, max(_ELEMENTS // max(rows, 1), _LEAST_COLUMNS))
