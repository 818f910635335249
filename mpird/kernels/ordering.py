"""The order in which a large graph is emitted.

Taken branch by branch, each series is a long chain of waits, and the processor cannot see far enough ahead to overlap
them. So a few branches are dealt out in turn: no more than are needed, as each holds registers.
"""

import heapq
import os
from collections import defaultdict
from collections.abc import Sequence

from mpird.expressions.graph import Node

_FEWEST_NODES = 400
_STARTED_A_CYCLE, _USUAL_WAIT = int(os.environ.get("S", 2)), int(os.environ.get("W", 4))
_WAITS = {"divide": int(os.environ.get("DV", 16)), "sqrt": 20, "constant": 0, "scalar": 0, "same": 0}


def interleaved(nodes: Sequence[Node]) -> Sequence[Node]:
    """`nodes` has each after its operands. Next comes always the earliest of them whose operands would be ready."""
    if len(nodes) < _FEWEST_NODES or any(node.operation == "loop" for node in nodes):
        return nodes
    place, users, missing = {node: number for number, node in enumerate(nodes)}, defaultdict(list), {}
    for node in nodes:
        own = [part for part in dict.fromkeys(node.operands) if place.get(part, len(nodes)) < place[node]]
        missing[node] = len(own)
        for part in own:
            users[part].append(node)
    waiting, ready = [(0, place[node]) for node in nodes if not missing[node]], list[int]()
    order, now, ready_at = [], 0, dict.fromkeys(nodes, 0)
    while waiting or ready:
        now = now if ready else max(now, waiting[0][0])
        while waiting and waiting[0][0] <= now:
            heapq.heappush(ready, heapq.heappop(waiting)[1])
        order.append(node := nodes[heapq.heappop(ready)])
        wait = _STARTED_A_CYCLE * _WAITS.get(node.operation, _USUAL_WAIT)
        for user in users[node]:
            missing[user], ready_at[user] = missing[user] - 1, max(ready_at[user], now + wait)
            if not missing[user]:
                heapq.heappush(waiting, (ready_at[user], place[user]))
        now += wait > 0
    return order
