"""Generated code that finds the spans of live vectors in a row, from the bit sets that `activity.py` makes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpird.kernels.activity import SPARE_ROWS, WORD
from mpird.kernels.native.building import BIT, INT64, variable
from mpird.kernels.tuned.access import Access


class Marks:
    def __init__(self, access: Access) -> None:
        builder, task = access.builder, access.task
        self._access, self._table = access, builder.inttoptr(task["activity"], INT64.as_pointer())
        self._first = builder.udiv(task["low"][2], INT64(access.width))
        self._stop = builder.udiv(access.plus(task["high"][2], access.width - 1), INT64(access.width))

    def least(self, one: Any, other: Any) -> Any:
        return self._access.builder.select(self._access.builder.icmp_signed("<", one, other), one, other)

    def _below(self, vector: Any, word: Any) -> Any:
        """The bits of a word that stand for the vectors before this one."""
        builder = self._access.builder
        count = builder.sub(vector, builder.mul(word, INT64(WORD)))
        count = builder.select(builder.icmp_signed("<", count, INT64(0)), INT64(0), self.least(count, INT64(WORD)))
        return builder.sub(builder.shl(INT64(1), count), INT64(1))

    @contextmanager
    def words(self) -> Iterator[tuple[Any, Any]]:
        """A loop over the words that the box touches, with the bits of each that lie within it."""
        access, builder = self._access, self._access.builder
        ends = (builder.udiv(end, INT64(WORD)) for end in (self._first, access.plus(self._stop, WORD - 1)))
        with access.loop(*ends) as word:
            yield word, builder.xor(self._below(self._stop, word), self._below(self._first, word))

    def bits(self, word: Any, planes: int = 0, rows: int = 0) -> list[Any]:
        """Those of the plain vectors and of the live ones, in a row at an offset."""
        access, builder, task = self._access, self._access.builder, self._access.task
        row = builder.mul(access.plus(access.z, planes), access.plus(task["size"][1], SPARE_ROWS))
        pair = builder.add(builder.mul(builder.add(row, access.plus(access.y, rows)), task["words"]), word)
        return [builder.load(builder.gep(self._table, [access.plus(builder.add(pair, pair), n)])) for n in range(2)]

    def reaches_an_end(self, word: Any) -> Any:
        """Whether this is a row's last word in the box, and the row has ghosts along x that need its values."""
        access, builder = self._access, self._access.builder
        is_last = builder.icmp_signed(">=", builder.mul(access.plus(word, 1), INT64(WORD)), self._stop)
        return builder.and_(is_last, builder.icmp_signed("<", self.bits(INT64(0))[1], INT64(0)))


@contextmanager
def spans(access: Access, bits: Any, word: Any) -> Iterator[tuple[Any, Any]]:
    """A loop over the spans of set bits in a word, which gives where along x each begins and ends."""
    builder = access.builder
    left = variable(builder, INT64)
    builder.store(bits, left)
    test, body, after = (builder.append_basic_block(name) for name in ("test", "span", "after"))
    builder.branch(test)
    builder.position_at_end(test)
    now = builder.load(left)
    builder.cbranch(builder.icmp_unsigned("!=", now, INT64(0)), body, after)
    builder.position_at_end(body)
    # Adding the lowest bit carries through its span.
    carried = builder.add(now, builder.and_(now, builder.neg(now)))
    builder.store(builder.and_(now, carried), left)
    vectors = (builder.add(builder.mul(word, INT64(WORD)), builder.cttz(one, BIT(1))) for one in (now, carried))
    first, stop = (builder.mul(vector, INT64(access.width)) for vector in vectors)
    yield first, stop
    builder.branch(test)
    builder.position_at_end(after)
