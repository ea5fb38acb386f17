"""The cost of a D3PO fit of 320 x 320 pixels, in FFT round trips of that grid.

Both are measured in CPU time on one thread. The fits use the default settings: padded edges, the
corrected spectrum, and probed uncertainties.
"""

import time

import numpy as np

from refield.estimators.photons.fit import Method, decompose_photons
from refield.papers.selig2015.experiments import simulate_image
from refield.papers.selig2015.settings import ImageSettings
from refield.spaces.fft import real_fft
from refield.spaces.grid import Grid
from refield.support.threads import set_threads
from refield.validation.metrics import relative_error

IMAGE = ImageSettings(
    pixels=320, pixel=0.1, psf=0.2, wavenumber_unit=32, diffuse=10, eta=1e-4, brightest=1e4
)
METHODS: tuple[Method, ...] = ("map", "gibbs")


def round_trip_seconds(shape: tuple[int, ...]) -> float:
    """The best time of a bare forward plus inverse real FFT, in double precision."""
    fft = real_fft(shape, len(shape), np.dtype(float))
    times = []
    for _ in range(20):
        fft.real[...] = 0.0
        start = time.process_time()
        for _ in range(50):
            fft.forward()
            fft.backward()
        times.append((time.process_time() - start) / 50)
    return min(times)


def main() -> None:
    set_threads(1)
    rng = np.random.default_rng(0)
    mock = simulate_image(settings=IMAGE, rng=rng)
    grid = Grid(mock["counts"].shape, pixel=IMAGE.pixel)
    unit = round_trip_seconds(grid.shape)
    print(f"One round trip of {IMAGE.pixels} x {IMAGE.pixels}: {1e3 * unit:.3f} ms")
    for method in METHODS:
        start = time.process_time()
        fit = decompose_photons(
            mock["counts"], grid, psf=IMAGE.psf, exposure=mock["exposure"], method=method, rng=rng
        )
        seconds = time.process_time() - start
        print(
            f"{method}: {seconds:.1f} s = {seconds / unit:,.0f} round trips; "
            f"{fit.convergence.iterations} cycles, {len(fit.sources)} sources, "
            f"diffuse error {relative_error(fit.diffuse, mock['diffuse']):.2%}"
        )


if __name__ == "__main__":
    main()
