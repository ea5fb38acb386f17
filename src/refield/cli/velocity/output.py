"""The file that ``refield velocity`` and its mock write."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from refield.cli.shared.run import Run

if TYPE_CHECKING:
    from refield.estimators.velocity.maps import Cube
    from refield.support.arrays import Array


FIELD_NAMES = ("DELTA", "VX", "VY", "VZ")


def write_flow(
    run: Run,
    path: Path,
    cube: "Cube",
    maps: dict[str, "Array"],
    bulk: dict[str, "Array"],
    header: dict[str, Any],
    **options: Any,
) -> None:
    """Write cubes on Galactic axes and the table BULK; `options` go to `Run.write_maps`."""
    from refield.io.geometry import Geometry

    box = Geometry.box(cube.shape, 2 * cube.radius / cube.cells, corner=-cube.radius)
    units = {name: "km/s" for name in (*maps, *bulk) if name.lower().startswith("v")}
    units["radius"] = "Mpc/h"
    header = {**header, "AXES": "Galactic"}
    run.write_maps(path, maps, box, units=units, header=header, tables={"BULK": bulk}, **options)
