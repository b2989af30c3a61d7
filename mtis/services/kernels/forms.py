"""Many sparse quadratic forms, each at many vectors."""

from typing import NamedTuple

import numpy as np

from .compiled import kernel


class Terms(NamedTuple):
    """Term p of form g is ``table[places[g, anchors[p]], kinds[p]] v[rows[p]] v[columns[p]]``."""

    rows: np.ndarray
    columns: np.ndarray
    anchors: np.ndarray
    kinds: np.ndarray


@kernel
def quadratic_forms(
    terms: Terms, table: np.ndarray, places: np.ndarray, ends: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Each form g, for the columns v from ``ends[g]`` to ``ends[g + 1]``."""
    result = np.zeros(vectors.shape[1])
    for form in range(len(places)):
        start, stop = ends[form], ends[form + 1]
        own = result[start:stop]
        for term in range(len(terms.rows)):
            coefficient = table[places[form, terms.anchors[term]], terms.kinds[term]]
            if coefficient != 0:
                first, second = vectors[terms.rows[term], start:stop], vectors[terms.columns[term], start:stop]
                for point in range(len(own)):
                    own[point] += coefficient * first[point] * second[point]
    return result
