import struct
import sys
import zlib
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tensorly as tl

import matlab_bridge as mb
from matlab_bridge.matfile import hdf5_checks
from matlab_bridge.matfile.files import open_mat

X = np.arange(24.0).reshape(2, 3, 4)
HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"


def assert_refused(path, cause, **options):
    with pytest.raises(mb.MatFileError) as caught:
        mb.load_tensor(path, **options)
    name, _, message = str(caught.value).partition(": ")
    assert name == str(path)
    assert cause in message
    assert "\n" not in message


def element(code, data):
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)


def matrix(class_code, shape, *contents):
    sizes = struct.pack(f"<{len(shape)}i", *shape)
    header = element(6, struct.pack("<II", class_code, 0)) + element(5, sizes) + element(1, b"X")
    return element(14, header + b"".join(contents))


@contextmanager
def hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        yield file


def tagged(item, matlab_class="double"):
    item.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return item


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"MATLAB 5.0 MAT", "truncated"),
        (HEADER, "no tensor"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS"),
        (b"# Created by Octave 7.3.0\n# name: X\n", "Octave's text"),
        (b"   1.0000000e+00   NaN\n" * 40, "-ascii"),
        (b"\n<!DOCTYPE html><html>", "web page"),
        (b"\x89HDF\r\n\x1a\n" + bytes(600), "plain HDF5"),
        (bytes(1000), "not a MAT-file"),
        (HEADER + matrix(6, (1, 1), element(99, bytes(8))), "unknown type"),
        (HEADER + matrix(6, (2, 2), element(9, bytes(24))), "do not match its size"),
        (HEADER + matrix(6, (2, -2), element(9, bytes(32))), "impossible size"),
        (HEADER + matrix(6, (2**30,) * 3, element(9, bytes(8))), "too large"),
        (HEADER + matrix(1, (2**30, 2**30)), "too many"),
        (HEADER + matrix(9, (1, 1), element(9, struct.pack("<d", 0.5))), "class cannot"),
        (struct.pack("<5i", 0, 2**30, 2**30, 0, 2) + b"X\0", "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(path, content, cause):
    path.write_bytes(content)
    assert_refused(path, cause)


def test_missing_files_and_folders(path):
    with pytest.raises(FileNotFoundError, match=r"data\.mat"):
        mb.list_variables(path)
    assert_refused(path.parent, "folder")


def test_truncated_files(path, version):
    mb.save_tensor(path, X, version=version)
    content = path.read_bytes()
    for length in (100, 131, len(content) - 9):
        path.write_bytes(content[:length])
        assert_refused(path, "truncated")


def test_a_sparse_index_outside_the_matrix(path):
    rows, starts = element(5, struct.pack("<i", -1)), element(5, struct.pack("<3i", 0, 1, 1))
    path.write_bytes(HEADER + matrix(5, (2, 2), rows, starts, element(9, bytes(8))))
    assert_refused(path, "outside its size")


def test_runaway_nesting(path):
    value = matrix(6, (1, 1), element(9, bytes(8)))
    for _ in range(2000):
        value = matrix(1, (1, 1), value)
    path.write_bytes(HEADER + value)
    assert_refused(path, "nested more than 64")


def test_no_flipped_bit_changes_compressed_data(path):
    mb.save_tensor(path, X)
    content, refused = path.read_bytes(), 0
    for position in range(128, len(content)):
        changed = bytearray(content)
        changed[position] ^= 1 << position % 8
        path.write_bytes(changed)
        try:
            assert np.array_equal(tl.to_numpy(mb.load_tensor(path)), X)
        except mb.MatFileError:
            refused += 1
    assert refused > 0.9 * (len(content) - 128)


@pytest.mark.parametrize("form", ["4", "5"])
def test_random_damage_raises_only_our_error(path, form):
    variables = {"X": X[0] * 1j, "S": scipy.sparse.eye_array(3).tocsc(), "text": "abc"}
    if form == "5":
        variables["s"] = {"a": np.array([X, "b", {"c": 1}], object)}
    scipy.io.savemat(path, variables, format=form)
    content, rng, refused = np.fromfile(path, "u1"), np.random.default_rng(0), 0
    for _ in range(300):
        changed = content.copy()
        changed[rng.integers(len(content), size=3)] = rng.choice([0, 1, 14, 255], 3)
        changed.tofile(path)
        try:
            with open_mat(path) as file:
                for node in file.variables.values():
                    if node.size < 1000:
                        node.read()
        except mb.MatFileError:
            refused += 1
    assert 30 < refused < 300


def test_other_files_are_never_followed(path):
    other, raw = str(path.with_name("other.mat")), str(path.with_name("raw"))
    mb.save_tensor(other, X, version="7.3")
    X.tofile(raw)
    with hdf5(path) as file:
        tagged(file.create_dataset("own", data=X.T))
        file["link"] = h5py.ExternalLink(other, "/X")
        file["soft"] = h5py.SoftLink("/link")
        tagged(file.create_group("s"), "struct")["X"] = h5py.ExternalLink(other, "/X")
        stored = tagged(file.create_dataset("stored", X.shape, "f8", external=[(raw, 0, X.nbytes)]))
        tagged(file.create_dataset("c", data=[[stored.ref]], dtype=h5py.ref_dtype), "cell")
        layout = h5py.VirtualLayout(X.T.shape, "f8")
        layout[:] = h5py.VirtualSource(other, "X", X.T.shape)
        tagged(file.create_virtual_dataset("virtual", layout))
    for variable in ("link", "soft", "s.X", "stored", "c{1}", "virtual", None):
        for lazy in (False, True):
            assert_refused(path, "another file", variable=variable, lazy=lazy)
    assert np.array_equal(tl.to_numpy(mb.load_tensor(path, "own")), X)


def test_hdf5_beyond_the_limits(path):
    with hdf5(path) as file:
        tagged(file.create_dataset("huge", (10**5,) * 3, "f8", chunks=(10, 10, 10)))
        tagged(file.create_dataset("cells", (10**6,) * 2, h5py.ref_dtype, chunks=(9, 9)), "cell")
        loop = tagged(file.create_group("loop"), "struct")
        loop["again"] = loop
        inner = tagged(file.create_dataset("text", data=np.uint16([[97]])), "char")
        for level in range(40):  # 2**40 leaves
            twice = np.array([[inner.ref] * 2], h5py.ref_dtype)
            inner = tagged(file.create_dataset(f"level{level}", data=twice), "cell")
        tagged(file.create_dataset("plugin", data=X, compression="lzf"))
        short = file.create_dataset("short", (99, 99), "f8", chunks=(99, 99), compression="gzip")
        tagged(short).id.write_direct_chunk((0, 0), zlib.compress(bytes(64)))
    assert_refused(path, "lazy=True", variable="huge")
    assert_refused(path, "too many", variable="cells")
    assert_refused(path, "too many", variable="cells{5}")
    assert_refused(path, "contain themselves", variable="loop")
    assert_refused(path, "too many", variable="level39")
    assert_refused(path, "compression", variable="plugin")
    assert_refused(path, "chunk", variable="short")
    assert_refused(path, "chunk", variable="short", lazy=True)


@pytest.mark.parametrize("effect", ["crash", "stall"])
def test_damage_that_hdf5_itself_does_not_survive(path, monkeypatch, effect):
    monkeypatch.setattr(hdf5_checks, "STALL_SECONDS", 0.5)
    with hdf5(path) as file:
        file.create_dataset("X", data=X).attrs["MATLAB_class"] = "double"
    content = bytearray(path.read_bytes())
    if effect == "crash":  # the root group's tree becomes its own branch
        tree = content.index(b"TREE")
        content[tree + 5] = 1
        struct.pack_into("<Q", content, tree + 32, tree - 512)
    else:  # an entry of no length in the heap of strings
        heap = content.index(b"GCOL")
        content[heap + 16 : heap + 64] = bytes(48)
    path.write_bytes(content)
    assert_refused(path, "damaged")


def test_reading_goes_on_where_no_process_can_start(path, monkeypatch):
    mb.save_tensor(path, X, version="7.3")
    monkeypatch.setattr(sys, "executable", str(path.with_name("absent")))
    with pytest.warns(UserWarning, match="unchecked"):
        assert mb.list_variables(path) == [("X", "double", (2, 3, 4))]
