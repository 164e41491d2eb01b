"""The labels of the unknowns, as files give and store them: in UTF-8, all padded to one width."""

import numpy as np

from lsmor.arrays import Array
from lsmor.formats.contents import SCALAR, Contents
from lsmor.parallel.space import Space
from lsmor.systems.labels import DIRECTIONS_PER_NODE


def encoded(labels: Array | list[str]) -> Array:
    return np.array([label.encode(errors="backslashreplace") for label in labels], dtype=bytes)


def labels_of(contents: Contents, order: int) -> Array | None:
    """Return the encoded labels of a mesh or a circuit, or those that the file stores."""
    if contents.places is not None:
        labels = encoded([contents.names.get(at) or place_label(at) for at in contents.places.tolist()])
    elif contents.nodes:
        labels = encoded([*contents.nodes, *(f"row:{row}" for row in range(len(contents.nodes), order))])
    elif contents.labels is not None:
        labels = contents.labels
    else:
        return None
    # The user may have put matrices of another size in place of the file's.
    return labels if len(labels) == order else None


def place_label(place: int) -> str:
    """Return the label of a node's direction, or of a scalar point."""
    node, direction = divmod(place, DIRECTIONS_PER_NODE)
    return f"point:{node}" if direction == SCALAR else f"{node}:{direction}"


def own_labels(whole: Array | None, space: Space) -> list[str] | None:
    """Return this rank's labels. Only the root passes them, encoded. Collective."""
    if not (width := space.agree(lambda: 0 if whole is None else whole.itemsize)):
        return None
    own = np.empty(0, f"S{width}") if whole is None else whole
    if space.comm:
        own = space.like(len(own)).move(own.view(np.uint8).reshape(-1, width), space).ravel().view(own.dtype)
    return [label.decode(errors="replace") for label in own.tolist()]
