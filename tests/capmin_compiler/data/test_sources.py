"""Each loader, on files written to its format's specification."""

import gzip
import hashlib
import http.server
import io
import os
import pickle
import shutil
import struct
import tarfile
import threading
import zipfile
from functools import partial

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from capmin_compiler import DataError, load_data
from capmin_compiler.data.feeding import Feed, InputSpec, Preprocessing
from capmin_compiler.data.readers import downloads

RNG = np.random.default_rng(0)
COLOUR = {split: RNG.integers(0, 256, (6, 3, 32, 32), np.uint8) for split in ("train", "test")}
LABELS = np.array([0, 0, 0, 1, 1, 2], np.uint8)


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


def write_idx(folder, split, x, suffix="", dash="-"):
    for kind, array in ((f"images{dash}idx3", x[:, 0]), (f"labels{dash}idx1", LABELS)):
        content = gzip.compress(idx(array)) if suffix else idx(array)
        (folder / f"{split.replace('test', 't10k')}-{kind}-ubyte{suffix}").write_bytes(content)


def write_kmnist(folder, split, x):
    np.savez(folder / f"kmnist-{split}-imgs.npz", x[:, 0])
    np.savez(folder / f"kmnist-{split}-labels.npz", LABELS)


def write_svhn(folder, split, x):
    savemat(
        folder / f"{split}_32x32.mat",
        {"X": x.transpose(2, 3, 1, 0), "y": np.where(LABELS, LABELS, 10)[:, None]},
        do_compression=split == "train",
    )


def write_cifar(folder, split, x, protocol=None):
    parts = (
        {"test_batch": slice(None)}
        if split == "test"
        else {"data_batch_1": slice(4), "data_batch_2": slice(4, None)}
    )
    for name, rows in parts.items():
        pixels, labels = x[rows].reshape(-1, 3072), LABELS[rows]
        if protocol is None:
            (folder / f"{name}.bin").write_bytes(np.column_stack([labels, pixels]).tobytes())
        else:
            (folder / name).write_bytes(
                pickle.dumps({b"data": pixels, b"labels": labels.tolist()}, protocol)
            )


def write_classes(folder, split, x):
    for number, (image, label) in enumerate(zip(x, LABELS, strict=True)):
        place = folder / split.replace("test", "val") / f"classe {'abé'[label]}"
        place.mkdir(parents=True, exist_ok=True)
        picture = Image.fromarray(image.transpose(1, 2, 0)).convert("RGBA" if number % 2 else "RGB")
        picture.save(place / f"{number}.{'PNG' if number % 3 else 'png'}")
        for stray in ("Thumbs.db", "._0.png", "../notes.txt"):
            (place / stray).write_text("stray")


WRITERS = {
    "idx": write_idx,
    "idx, gzipped": partial(write_idx, suffix=".gz"),
    "idx, with dots": partial(write_idx, dash="."),
    "kmnist": write_kmnist,
    "svhn": write_svhn,
    "cifar, binary": write_cifar,
    **{
        f"cifar, pickle {protocol}": partial(write_cifar, protocol=protocol)
        for protocol in (2, 4, 5)
    },
    "classes": write_classes,
}


def written(root, name, below=""):
    (root / below).mkdir(parents=True, exist_ok=True)
    for split, x in COLOUR.items():
        WRITERS[name](root / below, split, x)
    return root


def assert_loads(source, grey=False):
    for split, x in COLOUR.items():
        samples = load_data(source, split)
        np.testing.assert_array_equal(samples.inputs["x"][:], x[:, 0] if grey else x, strict=True)
        assert (samples.labels.tolist(), samples.split) == (LABELS.tolist(), split)


@pytest.mark.parametrize("below", ["", "Set/raw"])
@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_both_splits(tmp_path, name, below):
    assert_loads(written(tmp_path, name, below), grey=name.startswith(("idx", "kmnist")))


@pytest.mark.parametrize("form", ["gztar", "xztar", "zip"])
def test_an_archive_serves_as_its_folder(tmp_path, form):
    assert_loads(
        shutil.make_archive(tmp_path / "set", form, written(tmp_path / "in", "classes", "inner"))
    )


def test_cifar_batches_as_python_2_pickled_them(tmp_path):
    pixels = COLOUR["test"][:2].tobytes()
    array = (
        b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b\x87R"
        b"(K\x01K\x02M\x00\x0c\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R"
        b"(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89T"
    )
    array += struct.pack("<I", len(pixels)) + pixels + b"tb"
    batch = b"\x80\x02}(U\x04data" + array + b"U\x06labels](K\x07K\x03eu."
    (tmp_path / "test_batch").write_bytes(batch)
    samples = load_data(tmp_path)
    np.testing.assert_array_equal(samples.inputs["x"], COLOUR["test"][:2])
    assert samples.labels.tolist() == [7, 3]


def test_one_split_serves_for_both(tmp_path):
    write_idx(tmp_path, "test", COLOUR["test"])
    assert load_data(tmp_path, "train").split == "test"


def test_images_are_fitted_to_the_model_and_limits_cover_all_classes(tmp_path):
    for number, (mode, size) in enumerate(
        [("L", (90, 70)), ("RGB", (40, 50)), ("P", (64, 64)), ("I;16", (64, 64))]
    ):
        (tmp_path / str(number // 2)).mkdir(exist_ok=True)
        grey = (
            Image.new("I;16", size, 51 * 257)
            if mode == "I;16"
            else Image.new("L", size, 51).convert(mode)
        )
        grey.save(tmp_path / str(number // 2) / f"{number}.png")
    samples = load_data(tmp_path)
    assert samples.inputs["x"].shape == (4, 3, 64, 64)
    assert samples.limit(2).labels.tolist() == [0, 1]
    (x,) = Feed(samples, [InputSpec("x", (8, 9, 1), np.dtype("f4"))], Preprocessing())(0, 4)
    np.testing.assert_allclose(x, np.full((4, 8, 9, 1), 0.2))


def test_a_mat_file_with_an_unknown_element_type_is_an_error(tmp_path):
    write_svhn(tmp_path, "test", COLOUR["test"])
    content = bytearray((tmp_path / "test_32x32.mat").read_bytes())
    content[content.index(COLOUR["test"].transpose(0, 1, 3, 2).tobytes()[:16]) - 8] = 200
    (tmp_path / "test_32x32.mat").write_bytes(content)
    with pytest.raises(DataError, match="cannot be read as SVHN"):
        load_data(tmp_path)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_pickled_code_is_never_run(tmp_path):
    (tmp_path / "test_batch").write_bytes(pickle.dumps({b"data": Payload(tmp_path / "ran")}))
    np.savez(tmp_path / "a.npz", x=np.array([Payload(tmp_path / "ran")]))
    np.save(tmp_path / "a.npy", np.array([Payload(tmp_path / "ran")]))
    for source in (tmp_path, tmp_path / "a.npz", tmp_path / "a.npy"):
        with pytest.raises(DataError, match="cannot be read"):
            load_data(source)
    assert not (tmp_path / "ran").exists()


def test_an_archive_cannot_write_outside_its_folder(tmp_path, private_cache):
    with tarfile.open(tmp_path / "a.tar", "w") as tar:
        tar.addfile(tarfile.TarInfo("../../escaped"), io.BytesIO())
    with pytest.raises(DataError, match="outside its folder"):
        load_data(tmp_path / "a.tar")
    assert not list(private_cache.rglob("escaped"))


def test_expansion_past_the_limit_is_refused_before_it_starts(tmp_path, monkeypatch):
    (tmp_path / "t10k-images-idx3-ubyte").write_bytes(struct.pack(">HBB3I", 0, 8, 3, 2**30, 28, 28))
    with pytest.raises(DataError, match="expands past the limit"):
        load_data(tmp_path)
    monkeypatch.setattr("capmin_compiler.data.read_errors.MAX_EXPANDED_BYTES", 1000)
    for name in ("a.zip", "a.npz"):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("x.npy", bytes(2000))
        with pytest.raises(DataError, match="expands past the limit"):
            load_data(tmp_path / name)


def test_a_folder_of_several_data_sets_is_ambiguous(tmp_path):
    written(written(tmp_path, "idx", "MNIST/raw"), "idx", "KMNIST/raw")
    with pytest.raises(DataError, match="several data sets"):
        load_data(tmp_path)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Every data set's name points at a server on loopback, and at nothing else."""
    folder, requests = written(tmp_path / "served", "idx, gzipped"), []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(Handler, directory=folder)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        checksums = {
            path.name: hashlib.md5(path.read_bytes()).hexdigest() for path in folder.iterdir()
        }
        for name in downloads.DATA_SETS:
            monkeypatch.setitem(
                downloads.DATA_SETS,
                name,
                downloads.Download(f"http://127.0.0.1:{server.server_port}/", checksums),
            )
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder, requests
        server.shutdown()


def test_a_name_downloads_once(served):
    assert_loads("Fashion_MNIST", grey=True)
    assert len(served[1]) == 4


def test_a_download_with_the_wrong_checksum_is_not_kept(served, private_cache):
    for path in served[0].iterdir():
        path.write_bytes(b"changed")
    with pytest.raises(DataError, match=r"Cannot download .*MD5"):
        load_data("kmnist")
    assert not list((private_cache / "kmnist").iterdir())
