"""Versioned files, written atomically and read without pickle."""

import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastdot as fd
from fastdot import storage

FIELDS = {"image": np.arange(6).reshape(2, 3) * 1j, "text": "μa", "count": 3, "nothing": None}


def test_arrays_and_plain_values_come_back_from_exactly_the_given_path(tmp_path):
    storage.write(tmp_path / "new" / "file.bin", "checkpoint", FIELDS)
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["file.bin"]
    np.testing.assert_equal(tuple(storage.read(str(tmp_path / "new" / "file.bin"))), ("checkpoint", FIELDS))


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    (path := tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), storage.replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_path_that_cannot_be_read_or_written_is_named(tmp_path):
    with pytest.raises(fd.InputError, match=r"cannot read .*absent"):
        storage.read(tmp_path / "absent")
    with pytest.raises(fd.InputError, match="cannot write"):
        storage.write(tmp_path, "result", FIELDS)


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    header = json.dumps({"format": "fastdot", "kind": "result", "version": 99, "fields": {}})
    np.savez(tmp_path / "later.npz", header=header)
    with pytest.raises(fd.InputError, match=r"version 99.*Upgrade"):
        storage.read(tmp_path / "later.npz")


@pytest.mark.parametrize("arrays", [{"x": np.ones(3)}, {"header": np.array([{}], object)}], ids=["plain", "pickled"])
def test_a_foreign_archive_is_refused(tmp_path, arrays):
    np.savez(tmp_path / "foreign.npz", **arrays)
    with pytest.raises(fd.InputError, match="not a fastdot file"):
        storage.read(tmp_path / "foreign.npz")


def test_a_huge_declared_size_is_refused_before_it_is_allocated(tmp_path):
    np.lib.format.write_array_header_1_0(
        member := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    )
    with zipfile.ZipFile(tmp_path / "huge", "w") as archive:
        archive.writestr("values.npy", member.getvalue())
    with pytest.raises(fd.InputError, match="more than the file holds"):
        storage.read(tmp_path / "huge")


@given(share=st.floats(0, 0.999), cut=st.booleans())
def test_a_damaged_file_is_refused_or_reads_as_it_was(tmp_path_factory, share, cut):
    storage.write(path := tmp_path_factory.mktemp("damage") / "file", "result", FIELDS)
    content = bytearray(path.read_bytes())
    content[at := int(share * len(content))] ^= 0xFF
    path.write_bytes(content[:at] if cut else content)
    try:
        fields = storage.read(path).fields
    except fd.InputError:
        return
    np.testing.assert_equal(fields, FIELDS)
