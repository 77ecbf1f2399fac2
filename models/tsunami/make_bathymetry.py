"""Make bathymetry.npz from NOAA's ETOPO5. Only this script needs SciPy; the model does not.

apt-get install ferret-datasets
python models/tsunami/make_bathymetry.py /usr/share/ferret-vis/data/etopo5.cdf
"""

import argparse
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import RegularGridInterpolator
from scipy.io import netcdf_file

Array = NDArray[np.float64]

EPICENTRE = np.radians([142.369, 38.322])  # longitude, latitude: the frame's origin
EARTH_RADIUS_KM = 6371
WEST_KM, SOUTH_KM, SIDE_KM = -499, -949, 1798
CELLS = 360
SAMPLES_PER_SIDE = 4  # of one cell


def to_degrees(x_km: Array, y_km: Array) -> tuple[Array, Array]:
    """Latitude and longitude: the inverse of the azimuthal equidistant projection."""
    longitude_0, latitude_0 = EPICENTRE
    arc, azimuth = np.hypot(x_km, y_km) / EARTH_RADIUS_KM, np.arctan2(x_km, y_km)
    north, east = np.sin(arc) * np.cos(azimuth), np.sin(arc) * np.sin(azimuth)
    latitude = np.arcsin(np.cos(arc) * np.sin(latitude_0) + north * np.cos(latitude_0))
    turn = np.arctan2(east, np.cos(arc) * np.cos(latitude_0) - north * np.sin(latitude_0))
    return np.degrees(latitude), np.degrees(longitude_0 + turn)


def crop(etopo5: Path) -> NDArray[np.int16]:
    """(CELLS, CELLS): mean elevation in metres; rows run south to north, columns west to east."""
    with netcdf_file(etopo5, mmap=False) as source:
        relief = source.variables["ROSE"]
        axes = [source.variables[name].data.astype(float) for name in relief.dimensions]
        elevation = RegularGridInterpolator(axes, relief.data.astype(float))
    count = CELLS * SAMPLES_PER_SIDE
    offsets = (np.arange(count) + 0.5) * SIDE_KM / count
    samples = elevation(to_degrees(*np.meshgrid(WEST_KM + offsets, SOUTH_KM + offsets)))
    blocks = samples.reshape(CELLS, SAMPLES_PER_SIDE, CELLS, SAMPLES_PER_SIDE)
    return blocks.mean(axis=(1, 3)).round().astype(np.int16)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Crop ETOPO5 to the tsunami model's frame.")
    parser.add_argument("etopo5", type=Path, help="the file etopo5.cdf")
    np.savez_compressed(
        Path(__file__).with_name("bathymetry.npz"),
        elevation_m=crop(parser.parse_args().etopo5),
        west_south_side_km=[WEST_KM, SOUTH_KM, SIDE_KM],
    )
