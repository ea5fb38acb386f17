"""The compiled loops of `vecchia` and `dense`."""

import numpy as np

from refield.operators.preconditioners.pair_covariance import PairCovariance
from refield.support.arrays import Array
from refield.support.compiled import compiled

# The share of a value's variance below which round-off and interpolation swamp a pivot.
_LEAST_PIVOT = 1e-11
_PRIME = 1099511628211


@compiled(fastmath=True, nogil=True)
def regress(
    values: Array,
    candidates: Array,
    most: int,
    rank: Array,
    nugget: Array,
    table: PairCovariance,
    parents: Array,
    weights: Array,
    variance: Array,
) -> None:
    """Regress each of `values` on its first `most` candidates that come before it in `rank`.

    Given values have negative ranks. The ranks and weights of the chosen candidates, and
    the variance that is left, go into the rows that `rank` names.
    """
    chosen = np.empty(most + 1, np.int64)
    places = np.empty((most + 1, 4), np.int64)
    factor = np.empty((most + 1, most + 1))
    # Away from edges a grid repeats a few stencils, which are solved only once.
    solved = {0: np.int32(0)}
    count, on_grid = 0, table.lags.size > 0
    for row in range(values.size):
        own, known = rank[values[row]], 0
        if not on_grid and row and count < most and _is_pair(values[row - 1], values[row], table):
            # U takes the parents of its pixel's Q, and Q itself, whose factor is at hand.
            known = count = count + 1
        else:
            last = row + 1 == values.size
            paired = not (on_grid or last) and _is_pair(values[row], values[row + 1], table)
            count = _choose(candidates[row], rank, own, chosen[: most - paired])
        chosen[count] = values[row]
        for a in range(count):
            parents[own, a] = rank[chosen[a]]
        if on_grid:
            key = _locate(chosen[: count + 1], nugget, table, places)
            if key in solved:
                twin = solved[key]
                variance[own] = variance[twin]
                for a in range(count):
                    weights[own, a] = weights[twin, a]
                continue
            solved[key] = own
            _grid_covariances(places[: count + 1], table, factor)
        else:
            _sphere_covariances(chosen[: count + 1], table, factor, known)
        for a in range(known, count + 1):
            factor[a, a] += nugget[chosen[a]]
        variance[own] = _factorise(factor, known, count)
        _regression(factor, count, weights[own])


@compiled()
def _is_pair(first: int, second: int, table: PairCovariance) -> bool:
    """Whether two values, which are regressed together, are the Q and U of one pixel."""
    return second - first == table.pixels


@compiled(fastmath=True)
def apply_covariance(parents: Array, weights: Array, variance: Array, y: Array) -> None:
    """y <- (1 - B)^-1 D (1 - B')^-1 y. B holds the weights, and D the variances."""
    for row in range(variance.size - 1, -1, -1):
        value = y[row]
        for a in range(parents.shape[1]):
            if parents[row, a] >= 0:
                y[np.uint32(parents[row, a])] += weights[row, a] * value
    for row in range(variance.size):
        total = variance[row] * y[row]
        for a in range(parents.shape[1]):
            if parents[row, a] >= 0:
                total += weights[row, a] * y[np.uint32(parents[row, a])]
        y[row] = total


@compiled(fastmath=True)
def apply_precision(parents: Array, weights: Array, variance: Array, y: Array) -> Array:
    """(1 - B') D^-1 (1 - B) y, the inverse of `apply_covariance`."""
    result = np.zeros(y.size)
    for row in range(y.size):
        surprise = y[row]
        for a in range(parents.shape[1]):
            if parents[row, a] >= 0:
                surprise -= weights[row, a] * y[np.uint32(parents[row, a])]
        surprise /= variance[row]
        result[row] += surprise
        for a in range(parents.shape[1]):
            if parents[row, a] >= 0:
                result[np.uint32(parents[row, a])] -= weights[row, a] * surprise
    return result


@compiled()
def ranks_to_places(values: Array, parents: Array) -> None:
    """Replace the rank of each parent by its flat index."""
    for row in range(values.size):
        for a in range(parents.shape[1]):
            rank = parents[row, a]
            parents[row, a] = values[rank] if rank >= 0 else -1 - rank


@compiled(fastmath=True)
def fill_holes(values: Array, places: Array, weights: Array, field: Array) -> None:
    """Set each of `values`, in order, to its regression on the values at its `places`."""
    for row in range(values.size):
        total = 0.0
        for a in range(places.shape[1]):
            total += weights[row, a] * field[np.uint32(places[row, a])]
        field[values[row]] = total


@compiled(fastmath=True)
def fill_holes_adjoint(values: Array, places: Array, weights: Array, field: Array) -> None:
    """The adjoint of `fill_holes`."""
    for row in range(values.size - 1, -1, -1):
        value, field[values[row]] = field[values[row]], 0.0
        for a in range(places.shape[1]):
            field[np.uint32(places[row, a])] += weights[row, a] * value


@compiled()
def covariances_among(values: Array, table: PairCovariance) -> Array:
    """The lower triangle of their matrix."""
    matrix = np.zeros((values.size, values.size))
    if table.lags.size:
        places = np.empty((values.size, 4), np.int64)
        _locate(values, np.zeros(values.max() + 1), table, places)
        _grid_covariances(places, table, matrix)
    else:
        _sphere_covariances(values, table, matrix, 0)
    return matrix


@compiled()
def _choose(candidates: Array, rank: Array, own: int, chosen: Array) -> int:
    count = 0
    for candidate in candidates:
        if rank[candidate] < own:
            new = True
            for a in range(count):
                new &= chosen[a] != candidate
            if new:
                chosen[count] = candidate
                count += 1
                if count == chosen.size:
                    break
    return count


@compiled()
def _locate(chosen: Array, nugget: Array, table: PairCovariance, places: Array) -> int:
    """Fill in component, z, y and x, and return a hash of the stencil's shape and noise."""
    _, nz, ny, nx = table.lags.shape
    key, last, bits = 1, chosen.size - 1, nugget.view(np.int64)
    for a in range(last, -1, -1):
        rest, x = divmod(np.uint32(chosen[a]), np.uint32(nx))
        rest, y = divmod(np.uint32(rest), np.uint32(ny))
        component, z = divmod(np.uint32(rest), np.uint32(nz))
        places[a, 0], places[a, 1], places[a, 2], places[a, 3] = component, z, y, x
        key = (key ^ places[a, 0] ^ bits[chosen[a]]) * _PRIME
        for axis in range(1, 4):
            key = (key ^ (key >> 29) ^ (places[a, axis] - places[last, axis])) * _PRIME
    return key


@compiled()
def _grid_covariances(places: Array, table: PairCovariance, out: Array) -> None:
    for a in range(len(places)):
        rows, z, y, x = table.rows[places[a, 0]], places[a, 1], places[a, 2], places[a, 3]
        for b in range(a + 1):
            out[a, b] = table.lags[
                rows[places[b, 0]], z - places[b, 1], y - places[b, 2], x - places[b, 3]
            ]


@compiled(fastmath=True)
def _sphere_covariances(chosen: Array, table: PairCovariance, out: Array, start: int) -> None:
    """The lower triangle, from the row `start` on."""
    at, angles, phases = table.directions, table.angles, table.phases
    components = chosen // table.pixels
    pixels = chosen - components * table.pixels
    polarised, last = (phases != 0).any(), angles.shape[2] - 1
    low, rest, turn_p, turn_q = 0, 0.0, 1.0 + 0j, 1.0 + 0j
    for a in range(start, chosen.size):
        c, p = components[a], pixels[a]
        for b in range(a + 1):
            d, q = components[b], pixels[b]
            if b == 0 or q != pixels[b - 1]:
                dx, dy, dz = at[q, 0] - at[p, 0], at[q, 1] - at[p, 1], at[q, 2] - at[p, 2]
                node = np.sqrt(np.sqrt(dx * dx + dy * dy + dz * dz) / 2) * last
                low = min(int(node), last - 1)
                rest = node - low
                if polarised:
                    turn_p, turn_q = _turn(at, p, dx, dy, dz), _turn(at, q, dx, dy, dz)
            row = table.rows[c, d]
            plus = angles[row, 0, low] + rest * (angles[row, 0, low + 1] - angles[row, 0, low])
            white = table.white[c, d] if p == q else 0.0
            if phases[c] == 0 and phases[d] == 0:
                out[a, b] = white + plus
                continue
            minus = angles[row, 1, low] + rest * (angles[row, 1, low + 1] - angles[row, 1, low])
            # Q and U are measured from the geodesic between the two points, and turned back.
            first = turn_p * phases[c] if phases[c] != 0 else 1.0 + 0j
            second = turn_q * phases[d] if phases[d] != 0 else 1.0 + 0j
            out[a, b] = white + (first * (plus * second.conjugate() + minus * second)).real / 2


@compiled(fastmath=True)
def _turn(at: Array, p: int, dx: float, dy: float, dz: float) -> complex:
    """exp(2 i alpha), with alpha the angle of a chord from the meridian at pixel `p`."""
    x, y, z = at[p, 0], at[p, 1], at[p, 2]
    south, east = z * (x * dx + y * dy) - (x * x + y * y) * dz, x * dy - y * dx
    length = south * south + east * east
    return complex(south, east) ** 2 / length if length > 1e-28 else 1.0 + 0j


@compiled(fastmath=True)
def _factorise(matrix: Array, start: int, last: int) -> float:
    """Cholesky's factor, from the row `start` on. Returns the last variable's residual variance."""
    for a in range(start, last + 1):
        for b in range(a + 1):
            total = matrix[a, b]
            for c in range(b):
                total -= matrix[a, np.uint64(c)] * matrix[b, np.uint64(c)]
            if b < a:
                matrix[a, b] = total * matrix[b, b]
            else:
                floor = _LEAST_PIVOT * matrix[a, a]
                if a == last:
                    variance = max(abs(total), floor)
                # The diagonal holds reciprocals; a redundant neighbour is dropped.
                matrix[a, a] = 1 / np.sqrt(total) if total > floor else 0.0
    return variance


@compiled(fastmath=True)
def _regression(factor: Array, last: int, weights: Array) -> None:
    """The weights of the last variable on the others, from their factor."""
    row = factor[last, :last].copy()
    for a in range(last - 1, -1, -1):
        row[a] *= factor[a, a]
        for b in range(a):
            row[b] -= row[a] * factor[a, b]
        weights[a] = row[a]
