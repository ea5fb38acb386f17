"""Several fields and channels against dense algebra, on a grid, HEALPix and CAR."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import block_diag

import refield as rf
from refield.estimators.bandpowers import exact, pseudo
from refield.estimators.bandpowers.automatic import FixedFiltering
from refield.estimators.bandpowers.layout import with_guards
from refield.estimators.bandpowers.workspace import Workspace
from refield.spaces.fields import Fields, Mixing
from refield.support.arrays import dot
from skies import NAMED, DenseSky, projected_inverse, spectra

SPACES = {
    "grid": rf.Grid((9, 11), size=(5.0, 6.0)),
    "healpix": rf.Sphere(3, lmax=8),
    "car": rf.PlateCarree((8, 13), latitude=-1.3, step=(0.24, 0.29), lmax=9),
}
BANDS = rf.Bands([2, 4.5, 7])
PAIRS = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
everywhere = pytest.mark.parametrize("name", SPACES)


@cache
def dense_sky(name):
    sky = DenseSky(SPACES[name])
    matrix = spectra(sky.k)
    if name == "grid":  # The means of Q and U share their power, and owe nothing to T.
        matrix[..., sky.k == 0] = np.diag([9, 0.55, 0.55])[..., None]
    return sky, matrix


class Split:
    """I, Q and U with a mask, noise, beam and 1/f noise of their own, and a template in I."""

    def __init__(self, name, rng, *, fwhm=0.15, template=True):
        space, (sky, _) = SPACES[name], dense_sky(name)
        shape, k = space.pixel_shape, sky.k
        masks = rng.random((2, *shape)) > 0.2
        self.keep = masks[[0, 1, 1]].ravel()
        self.sigma = rng.uniform(0.3, 1.5, (3, *shape))
        self.templates = [rng.standard_normal(shape)] * template
        self.beam = lambda k: np.exp(-((fwhm * k) ** 2))
        self.colour = lambda k: 0.3 / (1 + k**2)
        self.masks, self.gain = masks, self.beam(k)
        self.response = (sky.synthesis * self.gain)[:, self.keep]
        correlated = sky.covariance(np.eye(3)[..., None] * self.colour(k))
        self.noise = (correlated + np.diag(self.sigma.ravel() ** 2))[np.ix_(self.keep, self.keep)]
        self.free = np.array(
            [np.r_[t.ravel(), np.zeros(2 * t.size)][self.keep] for t in self.templates]
        )
        self.data = np.zeros((3, *shape))

    def shared(self, other, matrix):
        return np.einsum("fpm,fgm,gqm->pq", self.response, matrix, other.response, optimize=True)

    def observe(self, modes, rng):
        noise = np.linalg.cholesky(self.noise) @ rng.standard_normal(len(self.noise))
        self.values = np.einsum("fpm,fm->p", self.response, modes) + noise + 40 * self.free.sum(0)
        self.data.ravel()[self.keep] = self.values
        shared = {"beam": self.beam, "noise_spectrum": self.colour}
        return [
            rf.Channel(
                self.data[0],
                noise=self.sigma[0],
                mask=self.masks[0],
                templates=self.templates,
                **shared,
            ),
            rf.Channel(self.data[1:], noise=self.sigma[1:], mask=self.masks[1], **shared),
        ]


def draw_modes(matrix, rng):
    roots = np.linalg.cholesky(np.moveaxis(matrix, -1, 0))
    return np.einsum("mfg,gm->fm", roots, rng.standard_normal(matrix.shape[1:]))


def derivatives(name):
    """The matrix at k by which each band of each spectrum changes, guard bands included."""
    (sky, matrix), top = dense_sky(name), SPACES[name].wavenumbers.max()
    edges, found, wanted = with_guards(BANDS, top).edges, [], []
    for f, g in PAIRS:
        for low, high in pairwise(edges):
            inside = (low <= sky.k) & (sky.k < high)
            inside &= (sky.k > (0 if name == "grid" else 1)) | (g == 0)
            if inside.any():
                change = 0 * matrix
                change[f, g] = change[g, f] = inside * np.sqrt(matrix[f, f] * matrix[g, g])
                found.append(change)
                wanted.append(
                    (low in BANDS.low, matrix[f, g, inside].mean(), change[f, g, inside].mean())
                )
    wanted, given, scale = np.transpose(wanted)
    return found, wanted > 0, given, scale


def assert_band_powers(fit, name, excess, fisher, scatter):
    _, wanted, given, scale = derivatives(name)
    prior = np.diag(~wanted / 100.0**2)
    unmix = scale[:, None] * np.linalg.inv(fisher + prior)
    covariance = (unmix @ (scatter + prior) @ unmix.T)[np.ix_(wanted, wanted)]
    error = np.sqrt(covariance.diagonal())
    assert fit.spectra == ("TT", "EE", "BB", "TE", "TB", "EB")
    assert np.abs((fit.power.ravel() - (given + unmix @ excess)[wanted]) / error).max() < 1e-4
    found = fit.covariance * np.outer(fit.reference, fit.reference)
    assert np.abs((found - covariance) / np.outer(error, error)).max() < 1e-5


@everywhere
def test_mixing_has_an_exact_adjoint(name, rng):
    fields = Fields(SPACES[name], (0, 2, 0))
    k = fields.condense(fields.wavenumbers)
    mixing = Mixing(fields, np.multiply.outer(rng.standard_normal((4, 2)), 1 / (1 + k)))
    modes, maps = Fields(fields, (0, 0)).white_modes(rng), rng.standard_normal(fields.shape)
    assert dot(mixing.to_field(modes), maps) == pytest.approx(dot(modes, mixing.to_modes(maps)))


@everywhere
def test_two_frequencies_give_the_dense_posterior_of_i_q_u_e_and_b(name, rng):
    sky, matrix = dense_sky(name)
    splits, modes = [Split(name, rng, fwhm=fwhm) for fwhm in (0.1, 0.25)], draw_modes(matrix, rng)
    channels = [channel for split in splits for channel in split.observe(modes, rng)]
    fit = rf.joint_wiener_filter(channels, SPACES[name], NAMED, tolerance=1e-9)

    covariance = np.block([[a.shared(b, matrix) for b in splits] for a in splits])
    covariance += block_diag(*(split.noise for split in splits))
    free = block_diag(*(split.free for split in splits))
    inverse, data = projected_inverse(covariance, free), np.concatenate([x.values for x in splits])
    link = np.hstack([sky.of_maps(matrix * split.gain)[0][:, split.keep] for split in splits])
    assert fit.names == ["T", "Q", "U", "E", "B"]
    np.testing.assert_allclose(fit.mean.ravel(), link @ inverse @ data, atol=1e-6)
    assert fit.goodness.chi2 == pytest.approx(data @ inverse @ data)
    amplitudes = np.linalg.lstsq(free.T, data - covariance @ inverse @ data)[0]
    np.testing.assert_allclose(fit.template_amplitudes, amplitudes, rtol=1e-6)

    posterior = sky.of_maps(matrix)[1] - link @ inverse @ link.T
    weights = rng.standard_normal(fit.mean.shape)
    np.testing.assert_allclose(
        fit.covariance(weights).ravel(), posterior @ weights.ravel(), atol=1e-6
    )
    loose = rf.joint_wiener_filter(channels, SPACES[name], NAMED, tolerance=1e-2)
    ratio = loose.std(60, rng=rng).reshape(5, -1) ** 2 / posterior.diagonal().reshape(5, -1)
    np.testing.assert_allclose(ratio.mean(axis=1), 1, atol=0.12)


@everywhere
def test_six_spectra_are_those_of_dense_algebra(name, rng):
    (_, matrix), split = dense_sky(name), Split(name, rng)
    channels = split.observe(draw_modes(matrix, rng), rng)
    options = {"method": "exact", "iterate": False, "tolerance": 1e-9}
    fit = rf.joint_band_powers(channels, SPACES[name], NAMED, BANDS, **options)

    inverse = projected_inverse(split.shared(split, matrix) + split.noise, split.free)
    changes = np.array([inverse @ split.shared(split, each) for each in derivatives(name)[0]])
    excess = (changes @ inverse @ split.values @ split.values - np.einsum("aii", changes)) / 2
    fisher = np.einsum("aij,bji->ab", changes, changes, optimize=True) / 2
    assert_band_powers(fit, name, excess, fisher, fisher)


@everywhere
def test_the_cross_spectra_of_splits_are_those_of_dense_algebra(name, rng):
    (_, matrix), a, b = dense_sky(name), Split(name, rng), Split(name, rng, fwhm=0.2)
    modes, options = (
        draw_modes(matrix, rng),
        {"method": "exact", "iterate": False, "tolerance": 1e-9},
    )
    first, second = a.observe(modes, rng), b.observe(modes, rng)
    fit = rf.joint_band_powers(first, SPACES[name], NAMED, BANDS, cross=second, **options)

    own = [x.shared(x, matrix) + x.noise for x in (a, b)]
    left, right = (projected_inverse(c, x.free) for c, x in zip(own, (a, b), strict=True))
    changes, shared = np.array([a.shared(b, x) for x in derivatives(name)[0]]), a.shared(b, matrix)
    forms = left @ changes @ right / 2
    excess = a.values @ forms @ b.values - np.tensordot(forms, shared)
    fisher = np.tensordot(forms, changes, ((1, 2), (1, 2)))
    partners = own[0] @ forms @ own[1] + shared @ forms.swapaxes(1, 2) @ shared
    assert_band_powers(fit, name, excess, fisher, np.tensordot(forms, partners, ((1, 2), (1, 2))))


def test_windows_and_offsets_give_the_mean_for_another_spectrum(rng):
    (sky, matrix), split = dense_sky("healpix"), Split("healpix", rng, template=False)
    channels = split.observe(draw_modes(matrix, rng), rng)
    workspace = Workspace(channels, SPACES["healpix"], NAMED, BANDS, method="exact", tolerance=1e-9)

    def other(k):
        changed = spectra(k) * (1 + 0.3 * np.sin(k)) + 0.01 * (k > 1)
        return np.where(k > 1, changed, spectra(k))

    def estimate(values):
        split.data.ravel()[split.keep] = values
        return workspace.estimate([split.data[0], split.data[1:]])

    # An estimate is quadratic in the data, so its mean is a sum over the columns of a root.
    root = np.linalg.cholesky(split.shared(split, other(sky.k)) + split.noise)
    empty = estimate(0 * root[0])
    mean = empty.amplitude + sum(estimate(column).amplitude - empty.amplitude for column in root.T)
    truth = np.array([other(empty.window_k)[pair] for pair in PAIRS])
    ratio = np.divide(truth, empty.window_scale, out=0 * truth, where=empty.window_scale > 0)
    predicted = empty.offset + np.tensordot(empty.windows, ratio)
    assert np.abs((predicted - mean) / empty.amplitude_error).max() < 0.01


@pytest.mark.parametrize("split", [False, True])
def test_probing_finds_the_exact_bias_and_errors_of_six_spectra(split, rng):
    grid, bands = rf.Grid((18, 18), size=10.0), rf.Bands([0.6, 2.4, 3.4, 4.4, 5.4])
    mask, data = np.ones(grid.shape, bool), 3 * rng.standard_normal((2, 3, 18, 18))
    mask[3:9, 5:14] = False
    first, second = (
        [rf.Channel(x[0], noise=1.0, mask=mask), rf.Channel(x[1:], noise=0.6, mask=mask.T)]
        for x in data
    )
    exact, probed = (
        Workspace(first, grid, NAMED, bands, cross=second * split, method=method, rng=rng)
        for method in ("exact", rf.Probing(probes=8))
    )
    error = np.sqrt(exact.calibration.scatter.diagonal())
    gap = (probed.calibration.bias - exact.calibration.bias) / error
    assert np.sqrt(np.mean(gap**2)) < 0.15
    for name in ("fisher", "scatter"):
        found, right = (getattr(x.calibration, name) for x in (probed, exact))
        units = np.sqrt(np.outer(right.diagonal(), right.diagonal()))
        assert np.abs((found - right) / units).max() < 0.06


def test_each_channel_has_a_monopole_and_dipole_of_its_own(rng):
    sphere, cl = rf.Sphere(4), np.r_[0, 0, 1 / np.arange(2.0, 12) ** 2]
    data, z = rng.standard_normal((2, 192)) / 2, rf.Sphere(4).directions()[:, 2]
    fits = [
        rf.joint_wiener_filter(
            [rf.Channel(data[0], noise=0.5), rf.Channel(data[1] + offset, noise=0.4, beam=0.2)],
            sphere,
            {"T": cl},
            tolerance=1e-8,
        )
        for offset in (0, 50 + 20 * z)
    ]
    np.testing.assert_allclose(fits[0].mean, fits[1].mean, atol=1e-6)


def test_two_fields_are_told_apart_by_their_mixing(rng):
    grid, (sky, _) = SPACES["grid"], dense_sky("grid")
    powers = {"cmb": lambda k: 1 / (1 + k), "dust": lambda k: 4 / (1 + k) ** 3}
    mixing, data = np.array([[1, 0.2], [1, 1.0], [1, 3.0]]), rng.standard_normal((3, 9, 11))
    channels = [
        rf.Channel(values, dict(zip(powers, row, strict=True)), noise=0.7)
        for values, row in zip(data, mixing, strict=True)
    ]
    fit = rf.joint_wiener_filter(channels, grid, powers, tolerance=1e-9)
    waves = sky.synthesis[0, :99]
    signal = block_diag(*(waves * power(sky.k) @ waves.T for power in powers.values()))
    response = np.kron(mixing, np.eye(99))
    weighted = np.linalg.solve(response @ signal @ response.T + 0.49 * np.eye(297), data.ravel())
    np.testing.assert_allclose(fit.mean.ravel(), signal @ response.T @ weighted, atol=1e-6)


@pytest.mark.parametrize(
    ("given", "channel", "message"),
    [
        ({"TT": 1.0, "TX": 1.0}, {}, "no spectrum TX"),
        ({"T": 1.0, "EE": 1.0, "TE": 1.2}, {}, "larger than the auto spectra allow"),
        ({"T": 1.0}, {}, "The field P has no spectrum"),
        ({"T": 1.0, "TT": 1.0, "EE": 1.0}, {}, "given twice"),
        (NAMED, {"field": "P"}, "both in one map and in two"),
        (NAMED, {"templates": [np.zeros((9, 11))]}, "a template is 0"),
        (NAMED, {"templates": [np.full((9, 11), np.nan)]}, "NaN or UNSEEN"),
        (NAMED, {"templates": [np.ones(3)]}, "shape of the template"),
    ],
)
def test_what_cannot_be_a_model_is_refused(given, channel, message):
    data = np.ones((3, 9, 11))
    channels = [rf.Channel(data[0], noise=1.0, **channel), rf.Channel(data[1:], noise=1.0)]
    with pytest.raises(rf.InputError, match=message):
        rf.joint_wiener_filter(channels, SPACES["grid"], given)


@pytest.mark.parametrize("name", ["healpix", "car"])
@pytest.mark.parametrize("splits", [1, 2])
def test_pairs_of_pixels_give_what_the_modes_give(name, splits, rng, monkeypatch):
    modes = draw_modes(dense_sky(name)[1], rng)
    first, *second = (Split(name, rng).observe(modes, rng) for _ in range(splits))
    options = {"method": "exact", "iterate": False, "cross": second[0] if second else ()}
    fits = []
    for other_way in ("_seconds_by_modes", "_seconds_by_pairs"):
        with monkeypatch.context() as patch:
            patch.setattr(exact, other_way, lambda problem: np.inf)
            fits.append(rf.joint_band_powers(first, SPACES[name], NAMED, BANDS, **options))
    for quantity in ("amplitude", "covariance", "windows"):
        np.testing.assert_allclose(*(getattr(x, quantity) for x in fits), rtol=1e-7, atol=1e-9)
    assert fits[0].goodness.chi2 == pytest.approx(fits[1].goodness.chi2)


@pytest.mark.parametrize(
    ("name", "method", "count"),
    [
        ("grid", "fixed-filter", 1),
        ("car", "fixed-filter", 2),
        ("grid", "pseudo", 2),
        ("healpix", "pseudo", 1),
        ("healpix", "pseudo", 2),
    ],
)
def test_without_solves_a_wrong_fiducial_leaves_no_bias(name, method, count, rng, monkeypatch):
    monkeypatch.setattr(pseudo, "_NOTABLE", 0)
    (_, matrix), splits = dense_sky(name), [Split(name, rng) for _ in range(count)]
    for split in splits:  # The closed forms take Q and U to have the same noise.
        split.noise += np.diag((split.sigma[[0, 1, 1]] ** 2 - split.sigma**2).ravel()[split.keep])
        split.sigma[2] = split.sigma[1]
    first, *second = (split.observe(draw_modes(matrix, rng), rng) for split in splits)
    chosen = FixedFiltering(probes=100) if method == "fixed-filter" else method
    workspace = Workspace(
        first, SPACES[name], NAMED, BANDS, cross=second[0] if second else (), method=chosen, rng=rng
    )

    def estimate(values):
        ends = np.cumsum([split.keep.sum() for split in splits])
        for split, own in zip(splits, np.split(values, ends[:-1]), strict=True):
            split.data.ravel()[split.keep] = own
        return workspace.estimate([x for split in splits for x in (split.data[0], split.data[1:])])

    def root_of(spectra):
        signal = np.block([[a.shared(b, spectra) for b in splits] for a in splits])
        return np.linalg.cholesky(signal + block_diag(*(split.noise for split in splits)))

    # An estimate is quadratic in the data, so its mean is a sum over the columns of a root.
    changes, wanted, given, scale = derivatives(name)
    steps = np.zeros(wanted.size)
    steps[wanted] = [0.5, -0.3, -0.2, 0.6, 0.4, 0.8, 0.1, -0.05, 0.05, 0, -0.05, 0.1]
    root = root_of(matrix + np.tensordot(steps, changes, 1))
    empty = estimate(0 * root[0])
    mean = empty.power + sum(estimate(column).power - empty.power for column in root.T)
    fiducial = root_of(matrix)
    draws = np.array(
        [estimate(fiducial @ rng.standard_normal(len(root))).power for _ in range(150)]
    )
    error = draws.std(axis=0)
    assert np.abs((mean.ravel() - (given + steps * scale)[wanted]) / error.ravel()).max() < 0.01
    stated = estimate(fiducial[:, 0]).power_error
    assert np.mean(error / stated) == pytest.approx(1, abs=0.06)
