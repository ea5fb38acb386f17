import numpy as np
import pytest

from command_line import refield
from refield.io import read_map, read_result


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("cl.txt", [[2, 1000], [10_000, 1e-4]], header="l Cl[uK^2]")
    np.savetxt("pk.txt", [[0.001, 1e4], [0.05, 1e4], [10, 1]], header="k[h/Mpc] P")


@pytest.mark.parametrize(
    "options",
    [
        "--shape 2000 --beam 3",
        "--shape 48,40 --periodic --pixel 2Mpc --little-h 0.7",
        "--shape 48,40 --spectrum cl.txt --pixel 5arcmin --beam 10arcmin --unit mK --noise 5uK",
        "--shape 12,14,16 --spectrum pk.txt --pixel 8Mpc/h",
        "--nside 16 --spectrum cl.txt --beam 3deg --noise 2 --masked 0.05",
        "--nside 16 --spectrum cl.txt --no-pixel-window --lmax 40 --masked 0.05",
    ],
)
def test_the_suggested_command_recovers_the_truth_within_its_errors(options):
    mock = refield("mock", "gaussian", *options.split(), "--seed", 1, "--no-plot")
    run = refield(*mock.next_command, "--samples", 8, "--seed", 2, "--no-plot")
    assert mock.err == run.err == ""
    result, truth = read_result("wiener.fits"), read_map("mock/truth.fits").values
    error = np.mean((result["MEAN"] - truth) ** 2)
    assert result.header["CHI2"] / result.header["DOF"] == pytest.approx(1, abs=0.12)
    assert np.sqrt(error / np.mean(result["STD"] ** 2)) == pytest.approx(1, abs=0.15)
    assert error < 0.6 * truth.var()


def test_the_files_agree_with_each_other_and_the_seed():
    for folder in ("a", "b/c"):
        refield("mock", "gaussian", "--shape", "60,50", "--seed", 3, "--out", folder, "--no-plot")
    data, mask, noise, truth = (
        read_map(f"a/{n}.fits").values for n in ("data", "mask", "noise", "truth")
    )
    assert data.shape == (50, 60) and mask.mean() == pytest.approx(0.8, abs=0.01)
    np.testing.assert_array_equal(np.isnan(data), mask == 0)
    assert np.nanstd((data - truth) / noise) == pytest.approx(1, abs=0.05)
    np.testing.assert_array_equal(read_map("b/c/data.fits").values, data)


@pytest.mark.parametrize(
    "options", ["--shape 0", "--nside 4 --shape 8", "--shape 99999,99999,9999"]
)
def test_a_refused_mock_leaves_no_folder(tmp_path, options):
    refield("mock", "gaussian", *options.split(), code=2)
    assert not (tmp_path / "mock").exists()
