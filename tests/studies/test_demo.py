from matplotlib.image import imread

import fastdot as fd
from fastdot.cli import main
from fastdot.studies.phantoms import SHAPES, dice


def test_the_demo_finds_the_cup_and_draws_it_beside_the_truth(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    result = fd.load("fastdot-demo/result.npz")
    overlap = dice(result.inclusion, SHAPES["cup"](*result.grid.centres()))
    assert overlap > 0.8
    assert f"(Dice): {overlap:.2f}" in capsys.readouterr().out
    picture = imread("fastdot-demo/image.png")
    yellow = (picture[..., 0] > 0.85) & (picture[..., 1] > 0.85) & (picture[..., 2] < 0.3)
    middle = len(picture) // 2
    assert min(yellow[:middle].mean(), yellow[middle:].mean()) > 0.02
