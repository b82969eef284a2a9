"""From bounds on sums of products, such as M + m and m·l, to bounds on each parameter.

Every rule only cuts off values that no solution has, and every result is rounded outward.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

from ddneural.identification.equations.lumps import Combination, Product, multiplied
from ddneural.identification.model_set.parallelotope import InconsistentError

Range = tuple[float, float]

_ANY: Range = (-math.inf, math.inf)
_ROUNDS = 30
_MOST_PRODUCTS = 120


def product_range(product: Product, box: Mapping[str, Range]) -> Range:
    found = (1.0, 1.0)
    for name, power in product:
        for _ in range(abs(power)):
            found = _times(found, box[name] if power > 0 else _inverse(box[name]))
    return found


def contract(
    sums: Sequence[tuple[Combination, Range]], known: Mapping[str, Range], signs: Mapping[str, float]
) -> tuple[dict[str, Range], list[str]]:
    """A range for each parameter of `signs`, and those whose sign had to be taken from there."""
    ranges: dict[Product, Range] = {((name, 1),): ends for name, ends in known.items()}
    for product in (*(((name, 1),) for name in signs), *(p for weights, _ in sums for p in weights)):
        ranges.setdefault(product, _ANY)
    assumed: list[str] = []
    while True:
        for _ in range(_ROUNDS):
            before = dict(ranges)
            _by_sums(ranges, sums)
            _by_products(ranges)
            if ranges == before:
                break
        box = {name: ranges[((name, 1),)] for name in signs}
        squared = {p[0][0] for p, ends in ranges.items() if len(p) == 1 and p[0][1] % 2 == 0 and ends[0] > 0}
        either = [name for name, (low, high) in box.items() if low < 0 < high and name in squared]
        if not either:
            return box, assumed
        assumed.append(either[0])
        _cut(ranges, ((either[0], 1),), (0.0, math.inf) if signs[either[0]] > 0 else (-math.inf, 0.0))


def _by_sums(ranges: dict[Product, Range], sums: Sequence[tuple[Combination, Range]]) -> None:
    for weights, total in sums:
        for product, weight in weights.items():
            low, high = total
            for other in weights.keys() - {product}:
                part = _times(ranges[other], (weights[other], weights[other]))
                low, high = _outward(low - part[1], high - part[0])
            _cut(ranges, product, _times((low, high), _inverse((weight, weight))))


def _by_products(ranges: dict[Product, Range]) -> None:
    bounded = [product for product, ends in ranges.items() if ends != _ANY]
    for first, second in itertools.product(bounded, repeat=2):
        for power in (1, -1):
            product = multiplied(first, second, power)
            simpler = 0 < _degree(product) < _degree(first) and len(ranges) < _MOST_PRODUCTS
            if product in ranges or simpler:
                _cut(
                    ranges,
                    product,
                    _times(ranges[first], ranges[second] if power > 0 else _inverse(ranges[second])),
                )
    for product in (product for product in list(ranges) if len(product) == 1 and product[0][1] != 1):
        ((name, power),) = product
        low, high = ranges[product] if power > 0 else _inverse(ranges[product])
        low, high = _outward(*(math.copysign(abs(end) ** (1 / abs(power)), end) for end in (low, high)))
        if power % 2 == 0:
            own, low = ranges.get(((name, 1),), _ANY), max(low, 0.0)
            low, high = (low, high) if own[0] >= 0 else (-high, -low) if own[1] <= 0 else (-high, high)
        _cut(ranges, ((name, 1),), (low, high))


def _degree(product: Product) -> int:
    return sum(abs(power) for _, power in product)


def _cut(ranges: dict[Product, Range], product: Product, ends: Range) -> None:
    low, high = ranges.get(product, _ANY)
    ranges[product] = max(low, ends[0]), min(high, ends[1])
    if ranges[product][0] > ranges[product][1]:
        raise InconsistentError


def _times(first: Range, second: Range) -> Range:
    corners = [a * b if a and b else 0.0 for a in first for b in second]
    return _outward(min(corners), max(corners))


def _inverse(ends: Range) -> Range:
    return _outward(1 / ends[1], 1 / ends[0]) if ends[0] > 0 or ends[1] < 0 else _ANY


def _outward(low: float, high: float) -> Range:
    return low - 1e-13 * abs(low), high + 1e-13 * abs(high)
