from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Ints: TypeAlias = NDArray[np.int32]
Graph: TypeAlias = tuple[_Ints, _Ints, NDArray[np.int64], _Ints]
Schedule: TypeAlias = tuple[int, int, _Ints, int, NDArray[np.float64], int, int]

def anneal(graph: Graph, labels: _Ints, schedule: Schedule, penalty: float, /) -> int: ...
def anneal_guests(
    graph: Graph,
    sent: NDArray[np.int64],
    labels: _Ints,
    schedule: Schedule,
    movable: _Ints,
    filters: _Ints,
    cohesion: float,
    /,
) -> int: ...
def anneal_hubs(graph: Graph, labels: _Ints, schedule: Schedule, hubs: _Ints, /) -> int: ...
def guest_loss(
    graph: Graph, sent: NDArray[np.int64], labels: _Ints, vertices: _Ints, slots: _Ints, /
) -> int: ...
def cluster(graph: Graph, sides: _Ints, limit: int, seed: int, labels: _Ints, /) -> int: ...
def contract(graph: Graph, labels: _Ints, result: Graph, /) -> int: ...
def repair(graph: Graph, labels: _Ints, groups: int, limit: int, /) -> int: ...
