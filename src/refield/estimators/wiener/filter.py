"""The Wiener filter: the posterior of Gaussian fields under linear data with Gaussian noise."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from refield.model.channel import Channel, channels_on_space
from refield.model.data_model import DataModel
from refield.model.forms import Form
from refield.model.posterior import JointFit, Posterior, WienerFit
from refield.operators.noise import Noise
from refield.operators.pixels import observed_pixels
from refield.operators.responses import Beam
from refield.solvers.by_name import linear_solver
from refield.solvers.linear import LinearSolver
from refield.spaces.arguments import checked, on_space
from refield.spaces.space import Space, check_shape
from refield.spectra.evaluate import Spectra
from refield.spectra.matrix import NamedSpectra
from refield.support.arrays import Array, ArrayFunction


@checked(beam=on_space)
class WienerFilter(Posterior):
    """The Wiener filter of one mask, noise and spectrum, prepared for many maps.

    ``fit(data)`` returns the `WienerFit` of a map. Missing pixels must be in the mask.

    Parameters
    ----------
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        The power spectrum before the beam: C_l in the unit of the map squared, or P(k) in
        that unit times a volume in the grid's unit of length. With spin 2, give a pair for E
        and B, or one spectrum for E alone. On the sphere, a monopole and dipole without power
        get a flat prior.
    noise : float, array or Noise
        The standard deviation of each pixel, in the unit of the data; or a noise
        covariance.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    response : Operator, matrix or LinearOperator
        What acts on the map after the beam.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it. The finer sky that they
        alias is then allowed for.
    noise_spectrum : function or table
        The power spectrum of stationary noise, such as 1/f, that comes on top of `noise`.
    templates : sequence of arrays
        Maps of contaminants, each of the shape of the data. Their amplitudes are marginalised.
    form : {"auto", "signal", "data"}
        Solve for the signal or for C^-1 d. ``auto`` takes the faster of those that apply.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.
    preconditioner : function
        An approximate inverse of the system, in place of the automatic one. In the signal form
        it acts on the white modes, and in the data form on maps.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> wiener = rf.WienerFilter(grid, spectrum, noise=0.3)
    >>> np.allclose(wiener.fit(-data).mean, -wiener.fit(data).mean)
    True
    """

    def __init__(
        self,
        space: Space,
        spectrum: Spectra,
        *,
        noise: Noise | Array | float,
        mask: Array | None = None,
        beam: Beam | None = None,
        response: Any = None,
        periodic: bool = True,
        pixel_window: bool = False,
        noise_spectrum: Spectra | None = None,
        templates: Sequence[Array] = (),
        form: Form = "auto",
        solver: str | LinearSolver | None = None,
        tolerance: float | None = None,
        preconditioner: ArrayFunction | None = None,
    ) -> None:
        chosen = linear_solver(solver, tolerance=tolerance)
        data_model = DataModel.of_one(
            space,
            spectrum,
            noise=noise,
            mask=mask,
            beam=beam,
            response=response,
            periodic=periodic,
            pixel_window=pixel_window,
            noise_spectrum=noise_spectrum,
            templates=templates,
            aliases=form != "signal" and preconditioner is None,
        )
        super().__init__(data_model, chosen, form=form, preconditioner=preconditioner)


@checked(beam=on_space)
def wiener_filter(
    data: Array,
    space: Space,
    spectrum: Spectra,
    *,
    noise: Noise | Array | float,
    mask: Array | None = None,
    beam: Beam | None = None,
    response: Any = None,
    periodic: bool = True,
    pixel_window: bool = False,
    noise_spectrum: Spectra | None = None,
    templates: Sequence[Array] = (),
    form: Form = "auto",
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
) -> WienerFit:
    """The Wiener filter: the posterior of a Gaussian field, given noisy, masked data.

    For d = R s + n, the posterior mean is S R' (R S R' + N)^-1 d. It removes noise and
    beam, and inpaints the mask.

    Parameters
    ----------
    data : array
        The map, of the space's shape, or whatever `response` produces. NaN and UNSEEN
        pixels are masked.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        The power spectrum before the beam: C_l in the unit of the map squared, or P(k) in
        that unit times a volume in the grid's unit of length. With spin 2, give a pair for E
        and B, or one spectrum for E alone. On the sphere, a monopole and dipole without power
        get a flat prior.
    noise : float, array or Noise
        The standard deviation of each pixel, in the unit of the data; or a noise
        covariance.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    response : Operator, matrix or LinearOperator
        What acts on the map after the beam: an `Operator`, a matrix or a SciPy
        `LinearOperator`.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it, as ``refield wiener``
        assumes for HEALPix. The finer sky that they alias is then allowed for, and a `Sphere`
        without an lmax may get one of 4 nside.
    noise_spectrum : function or table
        The power spectrum of stationary noise, such as 1/f, that comes on top of `noise`.
        With spin 2, one spectrum serves both E and B.
    templates : sequence of arrays
        Maps of contaminants, each of the shape of the data. Their amplitudes are marginalised.
    form : {"auto", "signal", "data"}
        Solve for the signal or for C^-1 d. ``auto`` takes the faster of those that apply.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.

    Returns
    -------
    WienerFit
        `mean` (or `map`), of the space's shape and in the unit of the data; `std(samples,
        rng=)`, the error of each pixel; `sample(rng=)`, a constrained realisation;
        `covariance(w)`; `goodness`, with `chi2` and `dof`; and the solver's `convergence`.

    Raises
    ------
    ConvergenceError
        If the solver does not reach the tolerance.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> fit = rf.wiener_filter(data, grid, spectrum, noise=0.3)
    >>> error = fit.std(20, rng=rng)
    >>> round(rf.validation.coverage(fit.mean, error, truth), 1)
    0.7
    """
    data = np.ma.asarray(data, float)
    if response is None:
        check_shape(data, space.shape, "data")
    return WienerFilter(
        space,
        spectrum,
        noise=noise,
        mask=observed_pixels(data, mask),
        beam=beam,
        response=response,
        periodic=periodic,
        pixel_window=pixel_window,
        noise_spectrum=noise_spectrum,
        templates=templates,
        form=form,
        solver=solver,
        tolerance=tolerance,
    ).fit(data)


@checked(channels=channels_on_space)
def joint_wiener_filter(
    channels: Sequence[Channel],
    space: Space,
    spectra: NamedSpectra,
    *,
    periodic: bool = True,
    pixel_window: bool = False,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
) -> JointFit:
    """Reconstruct correlated fields, such as T, E and B, from any channels that see them.

    Parameters
    ----------
    channels : sequence of Channel
        The maps, each with its own mask, noise and beam.
    space : Grid, Sphere or PlateCarree
        The `Grid`, `Sphere` or `PlateCarree` of all of them.
    spectra : dict
        By the names of two components, as ``"TE"`` or ``("galaxies", "shear_E")``; an auto
        spectrum also by one name. The field ``P`` has the components ``E`` and ``B``, and
        another of spin 2 has ``name_E`` and ``name_B``. Those that are left out are 0.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it. The finer sky that they
        alias is then allowed for.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.

    Returns
    -------
    JointFit
        `mean`, of shape (maps, ...), holds each field without the beams, and then the maps
        of E and B; `names` lists them, and ``fit[name]`` picks one. `std`, `sample` and
        `goodness` work as for one map.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((16, 16), size=50.0)
    >>> auto = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> spectra = {"a": auto, "b": auto, ("a", "b"): lambda k: 0.7 * auto(k)}
    >>> fields = rf.mocks.correlated_fields(grid, {"a": 0, "b": 0}, spectra, rng=rng)
    >>> noisy = {name: x + rng.normal(0, 0.1, x.shape) for name, x in fields.items()}
    >>> channels = [rf.Channel(x, field=name, noise=0.1) for name, x in noisy.items()]
    >>> fit = rf.joint_wiener_filter(channels, grid, spectra)
    >>> list(fit.names), fit["a"].shape
    (['a', 'b'], (16, 16))
    """
    data_model = DataModel(space, channels, spectra, periodic=periodic, pixel_window=pixel_window)
    posterior = Posterior(data_model, linear_solver(solver, tolerance=tolerance), stacked=True)
    return cast(JointFit, posterior.fit([each.data for each in channels]))
