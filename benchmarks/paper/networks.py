"""The networks of the study and their data: stored, published, or trained as in the paper."""

import lzma
from argparse import Namespace
from pathlib import Path

from benchmarks.commands import Model, cifar10_file, split_file, svhn_file
from benchmarks.timing import model_file
from capmin_compiler.common.files import write_file

STORED = Path(__file__).parent.parent / "networks"
_KMNIST_TRAINING_IMAGES = 8000


def _source(data: str) -> str:
    """A data set's name, or its path in a form that holds in any folder."""
    return str(Path(data).resolve()) if Path(data).exists() else data


def _unpacked(name: str, folder: Path) -> Path:
    path = folder / f"{name}.onnx"
    if not path.exists():
        write_file(path, lzma.decompress((STORED / f"{name}.onnx.xz").read_bytes()))
    return path


def _published(a: Namespace, cifar10: str) -> list[Model]:
    """Other people's networks, if --models is given."""
    if a.models is None:
        return []
    known = (
        ("CNV on SVHN", "CNV_W1A1_SVHN.onnx", svhn_file(a.out, a.svhn)),
        ("CNV on CIFAR-10", "CNV_W1A1.onnx", cifar10),
        ("ternary CNV on CIFAR-10", "CNV_W2A2.onnx", cifar10),
        ("FracBNN on CIFAR-10", "FracBNN_ResNet20.onnx", cifar10),
    )
    models = []
    for name, file, data in known:
        if (path := next(a.models.resolve().rglob(file), None)) is None:
            raise SystemExit(f"{a.models} holds no {file}. Add it, or leave out --models.")
        models.append(Model(name, path, data, a.out, a.threads))
    return models


def stored_networks(a: Namespace) -> list[Model]:
    """The networks that the project keeps, and the published ones.

    The KMNIST network was trained on the first 8,000 test images, so only the others score it.
    """
    first, rest = slice(_KMNIST_TRAINING_IMAGES), slice(_KMNIST_TRAINING_IMAGES, None)
    kmnist = split_file(a.out / "kmnist.npz", (a.kmnist, "test", first), (a.kmnist, "test", rest))
    cifar10 = cifar10_file(a.out, a.cifar10, a.cifar10_test)
    known = (
        ("VGG3 on Fashion-MNIST", model_file("vgg3", a.out), _source(a.fashion_mnist)),
        ("VGG3 on KMNIST", _unpacked("vgg3-kmnist", a.out), kmnist),
        ("VGG7 on CIFAR-10", _unpacked("vgg7-cifar10", a.out), cifar10),
        ("ResNet18 on Imagenette", _unpacked("resnet18-imagenette", a.out), _source(a.imagenette)),
    )
    return [Model(*one, a.out, a.threads) for one in known] + _published(a, cifar10)


def trained_networks(a: Namespace) -> list[Model]:
    """The paper's five networks, trained with its recipe, and the published ones."""
    cifar10 = cifar10_file(a.out, a.cifar10, a.cifar10_test)
    known = (
        ("VGG3", "Fashion-MNIST", a.fashion_mnist),
        ("VGG3", "KMNIST", a.kmnist),
        ("VGG7", "SVHN", a.svhn),
        ("VGG7", "CIFAR-10", cifar10),
        ("ResNet18", "Imagenette", a.imagenette),
    )
    models = []
    for network, title, data in known:
        stem = f"{network}-{title}".lower()
        path = a.out / f"{stem}.onnx"
        model = Model(f"{network} on {title}", path, _source(data), a.out, a.threads)
        model.capminc(f"{stem}-train", "train", network.lower(), "-o", path.name)
        models.append(model)
    return models + _published(a, cifar10)
