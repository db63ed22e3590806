"""Products of small matrices. At these sizes a call to BLAS costs more than the sums."""

from pipeline.compiled import Array, kernel


@kernel
def dot(left: Array, right: Array) -> float:
    """The inner product of two vectors."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def sandwich(outer: Array, middle: Array, work: Array, result: Array) -> None:
    """result = outer × middle × outerᵀ, for a symmetric `middle`, which `result` may be."""
    rows, size = outer.shape
    for i in range(rows):
        for j in range(size):
            work[i, j] = 0.0
        for k in range(size):
            factor = outer[i, k]
            if factor != 0:
                for j in range(size):
                    work[i, j] += factor * middle[k, j]
    for i in range(rows):
        for j in range(i + 1):
            result[i, j] = result[j, i] = dot(work[i], outer[j])
