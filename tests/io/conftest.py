import h5py
import numpy as np
import pytest

TIMES, COUNTS = np.arange(5) / 2, np.array([3, 950, 410, 88, 12, 2, 61, 140, 37, 9])


class Scan:
    """A small scan that behaves like diffuse light, with one entry for each pair, source by source."""

    sources = np.array([[0.0, 0.0, 0.0], [8.5, 3.0, 0.0]])
    detectors = np.array([[20.25, 0.0, 0.0], [31.5, 2.5, 0.0], [45.0, -1.0, 2.0]])
    source, detector = np.indices((2, 3)).reshape(2, -1)
    distance = np.linalg.norm(sources[source] - detectors[detector], axis=1)
    amplitude = np.exp(-0.17 * distance) / distance
    lag = 0.025 * distance
    values = (amplitude * np.exp(-1j * lag)).reshape(1, 2, 3).swapaxes(1, 2)

    @staticmethod
    def lines(*columns, delimiter=" "):
        rows = zip(*np.broadcast_arrays(*columns), strict=True)
        return "".join(delimiter.join(f"{cell:.15g}" for cell in row) + "\n" for row in rows)

    def assert_read(self, data):
        np.testing.assert_allclose(data.values, self.values, rtol=1e-12)
        np.testing.assert_allclose(data.probe.sources, self.sources, rtol=1e-12)
        np.testing.assert_allclose(data.probe.detectors, self.detectors, rtol=1e-12)
        assert data.probe.frequencies_mhz.tolist() == [100]


@pytest.fixture(scope="session")
def scan():
    return Scan()


@pytest.fixture
def text_files(scan, tmp_path):
    """The scan in every text format, as scan.csv, scan.paa and so on. Returns their stem."""
    numbers = scan.source + 1, scan.detector + 1, 1
    positions = *scan.sources[scan.source].T, *scan.detectors[scan.detector].T
    degrees = np.degrees(scan.lag)
    contents = {
        "csv": "sx,sy,sz,dx,dy,dz,frequency_mhz,amplitude,phase_deg\n"
        + scan.lines(*positions, 100, scan.amplitude, -degrees, delimiter=","),
        "paa": "source det active amplitude phase\n" + scan.lines(*numbers, scan.amplitude, degrees),
        "source": "fixed\nnum x y z fwhm\n" + scan.lines([1, 2], *scan.sources.T, 0),
        "meas": "fixed\nnum x y z\n" + scan.lines([1, 2, 3], *scan.detectors.T),
        "link": "source detector active\n" + scan.lines(*numbers),
        "qm": f"QM file 3D\nDimension 3\n\nSourceList 2 fixed\n{scan.lines(*scan.sources.T)}\n"
        f"MeasurementList 3\n{scan.lines(*scan.detectors.T)}\nLinkList\n3: 0 1 2\n3: 0 1 2\n",
        "fmod": f"[{' '.join(scan.lines(np.log(scan.amplitude)).split())}]\n",
        "txt": "label,x,y,z\n" + "".join(f"D{k},{x},{y},{z}\n" for k, (x, y, z) in enumerate(scan.detectors)),
        "toml": "[grid]\nshape = [30, 10, 10]\nspacing = 2.0\n[medium]\nmua = 0.01\nmusp = 1.0\n[probe]\n"
        f"sources = {scan.sources.tolist()}\ndetectors = {scan.detectors.tolist()}\nfrequencies_mhz = [100.5]\n",
        "node": "1 0 0 0\n1 10.5 0 0\n1 10.5 10.5 0\n1 0 10.5 0\n0 5.25 5.25 0\n",
        "elem": "1 2 5\n2 3 5\n3 4 5\n4 1 5\n",
        "param": "stnd\n" + scan.lines(np.arange(1, 6) / 100, 0.33, 1.33),
        "region": "0\n0\n1\n1\n2\n",
        "msh": "MeshData 5.0\n\nNodeList 4 1\nB[0 0]\nB[10.5 0]\nB[10.5 10.5]\nB[0 10.5]\n\n"
        "ElementList 2\no 1 2 3\no 1 3 4\n\n"
        "[ParameterList]\nSize 4\nParam1 MUA\nParam2 MUS\nParam3 N\nData\n"
        + scan.lines(np.arange(1, 5) / 100, 1.5, 1.4),
        "nim": "NIM\nMesh = scan.msh\nSolutionType = MUA\nImageSize = 4\nEndHeader\nImage 0\n" + "0.0123456789 " * 4,
        "marks": "name,x,y,z\nNz,0.5,92,-38\nLPA,-82,-11,-42\nRPA,82,-11,-42\n",
        "spectrum": "nm,decadic extinction (cm-1/M)\n690,2051.96\n750,1405.24\n830,693.04\n",
        "farg": scan.lines(-scan.lag),
        "dtof": "sx,sy,dx,dy,time_ns,counts,irf\n"
        + scan.lines(-1.5, 0, np.repeat([20.25, 31.5], 5), 0, np.tile(TIMES, 2), COUNTS, COUNTS[::-1], delimiter=","),
    }
    for ending, content in contents.items():
        (tmp_path / f"scan.{ending}").write_text(content)
    return tmp_path / "scan"


@pytest.fixture
def snirf_file(scan, tmp_path):
    """Write the scan as the specification has it. `changes` replace datasets, and None removes one."""

    def write(changes=(), *, root="nirs", lists=False, store=lambda value: value):
        fields = {
            "metaDataTags/LengthUnit": "mm",
            "metaDataTags/FrequencyUnit": "MHz",
            "probe/sourcePos3D": scan.sources,
            "probe/detectorPos3D": scan.detectors,
            "probe/wavelengths": [830.0],
            "probe/frequencies": [100.0],
            "data1/time": [0.0, 0.1],
            "data1/dataTimeSeries": [np.r_[scan.amplitude, -scan.lag]] * 3,
            "sourceIndex": np.tile(scan.source + 1, 2),
            "detectorIndex": np.tile(scan.detector + 1, 2),
            "dataType": np.repeat([101, 102], 6),
            "dataUnit": ["V"] * 6 + ["rad"] * 6,
            "wavelengthIndex": [1] * 12,
            "dataTypeIndex": [1] * 12,
        } | dict(changes)
        with h5py.File(tmp_path / "scan.snirf", "w") as file:
            for name, value in fields.items():
                if value is None:
                    continue
                if "/" in name:
                    file[f"{root}/{name}"] = store(value) if isinstance(value, str) else value
                elif lists:
                    file[f"{root}/data1/measurementLists/{name}"] = value
                else:
                    for number, each in enumerate(value, 1):
                        file[f"{root}/data1/measurementList{number}/{name}"] = store(each)
        return tmp_path / "scan.snirf"

    return write
