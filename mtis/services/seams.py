"""What may hide between the last node of one panel and the first of the next.

At a Dirac point or a nodal line, G jumps. If the jump lies in that gap both panels look perfect, but they disagree
where they meet.
"""

from __future__ import annotations

import numpy as np

from .panels import POLES, Rule, nodes

EXTRAPOLATION = 30.0  # the error of a polynomial at its ends, over that of its integral
ENDS = np.array([-1.0, 1.0])


def end_values(
    rule: Rule, panels: np.ndarray, poles: np.ndarray, data: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At both ends of each panel: k, the Jacobian, and a mixture of the elements, which is nan at a singular end."""
    elements = data.shape[2]
    mixture = data @ (np.exp(1j * np.arange(elements) ** 2) / np.sqrt(elements))
    k, jacobian = nodes(panels, ENDS)
    weights = rule.barycentric / (ENDS[:, None] - rule.nodes)
    values = mixture[:, :-POLES] @ (weights / weights.sum(axis=1, keepdims=True)).T
    with np.errstate(all="ignore"):
        values += (mixture[:, None, -POLES:] / (ENDS[:, None] - poles[:, None])).sum(axis=2)
        return k, jacobian, np.where(jacobian > 0, values / jacobian, np.nan)


@np.errstate(all="ignore")
def hidden_errors(
    rule: Rule, lines: np.ndarray, k: np.ndarray, jacobian: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """For each panel, what a jump in the gaps at its ends could add. ``errors`` are those known of its polynomial."""
    order = np.lexsort((k.ravel(), np.repeat(lines, 2)))
    k, jacobian, values, owners = k.ravel()[order], jacobian.ravel()[order], values.ravel()[order], order // 2
    doubts = EXTRAPOLATION * errors[owners] / jacobian
    jumps = np.abs(np.diff(values)) - doubts[1:] - doubts[:-1]
    seams = np.flatnonzero((jumps > 0) & (np.abs(np.diff(k)) < 1e-14) & (np.diff(lines[owners]) == 0))
    hidden = np.zeros(len(lines))
    for side in (seams, seams + 1):
        np.add.at(hidden, owners[side], jumps[seams] * jacobian[side] * (1 - rule.nodes[-1]))
    return hidden
