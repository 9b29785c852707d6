import numpy as np
import pytest

from fastdot.errors import InputError
from fastdot.spectra import absorption, unmix

INK = {"ink": ([1100, 600], [0.01, 0.06])}


@pytest.mark.parametrize(
    ("column", "amount"), list(enumerate([{"hbo": 1e3}, {"hbr": 1e3}, {"water": 1}, {"lipid": 1}]))
)
def test_the_table_gives_the_published_spectra_at_every_nm(public_data, column, amount):
    published = np.loadtxt(public_data / "spectra/excoef.txt", skiprows=8, usecols=range(5))
    assert published[[0, -1], 0].tolist() == [600, 1000]
    ours = absorption(published[:, 0], **amount)
    np.testing.assert_allclose(ours[::2], published[::2, 1 + column], rtol=1e-3)
    np.testing.assert_allclose(ours[50:], published[50:, 1 + column], rtol=0.011)
    np.testing.assert_allclose(ours[:50], published[:50, 1 + column], rtol=0.016)  # lipid is faint there, and noisy


def test_numbers_give_a_number_and_images_an_image():
    image = absorption(830, hbo=np.array([[20.0, 40.0]]), hbr=10, water=0.5)
    single = absorption(830, hbo=40, hbr=10, water=0.5)
    assert isinstance(single, float) and image.shape == (1, 2)
    assert image[0, 1] == single == pytest.approx(40 * 2.243e-4 + 10 * 1.596e-4 + 0.5 * 2.907e-3, rel=1e-3)
    assert absorption(830) == 0


@pytest.mark.parametrize(
    ("wavelengths", "unknown"),
    [((690, 830), ["hbo", "hbr"]), ((785,), ["hbr"]), ((661, 761, 808, 849, 925), ["lipid", "hbr", "water", "hbo"])],
)
def test_unmixing_undoes_mixing(wavelengths, unknown):
    amounts = {"hbo": np.array([12.0, 50.0]), "hbr": 8.0, "water": 0.4, "lipid": np.array([0.5, 0.1])}
    known = {name: amount for name, amount in amounts.items() if name not in unknown}
    found = unmix({nm: absorption(nm, **amounts) for nm in wavelengths}, unknown, **known)
    assert list(found) == unknown
    for name in unknown:
        np.testing.assert_allclose(found[name], amounts[name])


def test_more_wavelengths_than_chromophores_leave_a_residual_that_no_spectrum_explains():
    nm, mua = np.array([690, 750, 800, 850]), np.array([0.011, 0.009, 0.010, 0.012])
    left = mua - absorption(nm, **unmix(dict(zip(nm, mua, strict=True))))
    assert abs(left).max() > 1e-4
    np.testing.assert_allclose([left @ absorption(nm, hbo=1), left @ absorption(nm, hbr=1)], 0, atol=1e-18)


def test_a_users_spectra_add_to_the_table_or_replace_a_part():
    assert absorption(1050, ink=2, spectra=INK) == pytest.approx(0.03)
    assert absorption(600, hbo=10, spectra={"hbo": {600: 7e-4}}) == pytest.approx(7e-3)
    mua = {nm: absorption(nm, hbr=9, ink=0.1, spectra=INK) for nm in (690, 830)}
    assert unmix(mua, ["hbr", "ink"], spectra=INK) == pytest.approx({"hbr": 9, "ink": 0.1})


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: absorption(532, hbo=1), "532 nm is outside.*600 to 1000"),
        (lambda: absorption(0.83), "Is it in nm"),
        (lambda: absorption(830, water=40), "not in %"),
        (lambda: absorption(830, hbr=[1, -1]), r"hbr\[1\] is -1"),
        (lambda: absorption(830, hb=1), "'hb' is no known chromophore"),
        (lambda: absorption(830, hbo=[1, 2], hbr=[1, 2, 3]), r"hbo \(2,\), hbr \(3,\)"),
        (lambda: absorption(830, spectra={"ink": [1, 2, 3]}), "must be a pair"),
        (lambda: absorption(830, spectra={"ink": ([800, 800], [1, 2])}), "800 nm twice"),
        (lambda: unmix([0.01, 0.02]), "must be a dict"),
        (lambda: unmix({830: 0.01}), "too few wavelengths"),
        (lambda: unmix({830: 0.01, 832: 0.01}), "cannot tell hbo, hbr apart"),
        (lambda: unmix({690: 0.01, 1064: 0.01}), "1064 nm is outside"),
        (lambda: unmix({690: 0.01, 830: 0.01}, hbo=3), "hbo is in solve_for"),
        (lambda: unmix({690: 0.01, 830: 0.01}, ["hbo", "hbo"]), "only once"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
