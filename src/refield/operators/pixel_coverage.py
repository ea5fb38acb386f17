"""The error of a pixel's mean where galaxies cover only a part of the pixel.

With holes in the footprint, a pixel holds the mean of the field over what is left of it. That
differs from the whole pixel's mean by the field's structure within the pixel. For holes that fall
anywhere, the difference is white noise, with as much B as E. Its variance is measured here, from
the products of the data in the parts of each pixel.
"""

from dataclasses import dataclass

import numpy as np

from refield.support.arrays import Array, divide_or_zero

#: Along a side. With these, holes as small as a part leave 3% of their error out; with 8, 12%.
MOST_PARTS = 16
# The parts of all pixels, at 40 bytes each.
_MOST_VALUES = 2**24
# The error counts where it stands so many standard deviations above the chance of shot noise.
_DETECTED = 3.0


def parts_a_side(pixels: int, most: float) -> int:
    """The parts along a pixel's side: at `most` so many in a pixel, and few enough for memory."""
    side = MOST_PARTS
    while side > 1 and (side**2 > most or pixels * side**2 > _MOST_VALUES):
        side //= 2
    return side


@dataclass(frozen=True)
class PixelParts:
    """Weighted values, summed in the n x n parts of each pixel that has any: [pixel, y, x]."""

    pixels: Array
    weights: Array
    #: The sums of weight times value; complex for spin 2.
    sums: Array
    #: What each object adds to a product with itself: to that of the weights, and of the sums.
    own_weights: Array
    own_products: Array

    @classmethod
    def of(cls, pixel: Array, part: Array, side: int, weight: Array, value: Array) -> "PixelParts":
        """From the `pixel` of each object, and its `part` among the `side`^2."""
        occupied = np.bincount(pixel) > 0
        slots, shape = (np.cumsum(occupied) - 1)[pixel] * side**2 + part, (-1, side, side)

        def total(values: Array) -> Array:
            return np.bincount(slots, values, occupied.sum() * side**2).reshape(shape)

        weighted = weight * value
        sums = total(weighted.real) + 1j * total(weighted.imag)
        own = total(weight**2), total(np.abs(weighted) ** 2)
        return cls(np.flatnonzero(occupied), total(weight), sums, *own)

    def on(self, pixels: Array, side: int) -> list[Array]:
        """Its four arrays in these pixels and with so many parts a side, as [pixel, part]."""
        rows, merged = np.searchsorted(self.pixels, pixels), len(self.weights[0]) // side
        return [
            each[rows].reshape(-1, side, merged, side, merged).sum(axis=(2, 4)).reshape(-1, side**2)
            for each in (self.weights, self.sums, self.own_weights, self.own_products)
        ]


def coverage_covariance(first: PixelParts, second: PixelParts) -> tuple[Array, Array]:
    """The pixels that both have; and there the covariance of their errors, summed over Q and U.

    It is zero where shot noise hides it: a measurement of it would only make the noise uneven.
    """
    pixels = np.intersect1d(first.pixels, second.pixels, assume_unique=True)
    side = min(len(first.weights[0]), len(second.weights[0]))
    weights, sums, own_weights, own_products = first.on(pixels, side)
    other_weights, other_sums, _, other_products = second.on(pixels, side)
    products, pairs = (sums.conj().T @ other_sums).real, weights.T @ other_weights
    if first is second:
        products -= np.diag(own_products.sum(axis=0))
        pairs -= np.diag(own_weights.sum(axis=0))

    # The correlation between two parts depends on their lag. Only its excess over the mean counts.
    y, x = (np.abs(np.subtract.outer(each, each)) for each in np.divmod(np.arange(side**2), side))
    lag = (side * np.maximum(y, x) + np.minimum(y, x)).ravel()
    found, counted = (np.bincount(lag, each.ravel()) for each in (products, pairs))
    known = counted[lag] > 1e-9 * counted.max(initial=0)
    correlation = divide_or_zero(found, counted)[lag]
    excess = np.where(known, correlation - correlation[known].mean() if known.any() else 0, 0)
    excess = excess.reshape(side**2, -1)

    totals = weights.sum(axis=1), other_weights.sum(axis=1)
    gaps = [
        w / total[:, None] - side**-2.0
        for w, total in zip((weights, other_weights), totals, strict=True)
    ]
    covariance = np.sum(gaps[0] @ excess * gaps[1], axis=1)
    overlaps = gaps[0].T @ gaps[1]
    if first is second:
        # An object's product with itself is shot noise, which is known already.
        own_shares = own_weights / totals[0][:, None] ** 2
        covariance -= own_shares @ excess.diagonal()
        overlaps -= np.diag(own_shares.sum(axis=0))

    # The sum over pixels is linear in the products at each lag, whose scatter is known.
    overlaps = np.where(known, overlaps.ravel(), 0)
    overlaps -= known * overlaps.sum() / max(known.sum(), 1)
    slopes = divide_or_zero(np.bincount(lag, overlaps), counted)
    # Within one sample each pair counts twice, and for spin 2 only the real half of a product does.
    repeats = (2 if first is second else 1) / (2 if sums.imag.any() else 1)
    scatter = repeats * np.bincount(lag, (own_products.T @ other_products).ravel())
    if abs(covariance.sum()) < _DETECTED * np.sqrt(slopes**2 @ scatter):
        return pixels, np.zeros(pixels.size)
    return pixels, covariance
