"""Trains one of the paper's networks on a data set, and exports it as an ONNX file."""

import hashlib
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from capmin_compiler.common.files import PathLike, check_output, write_file
from capmin_compiler.common.keywords import given_keywords, names_of, pick
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.data.feeding import Feed, InputSpec, Preprocessing
from capmin_compiler.data.labels import read_classes
from capmin_compiler.data.samples import Samples, Split
from capmin_compiler.data.sources import DataSource, load_data
from capmin_compiler.design.lowering import Normalisation, preprocessing_of
from capmin_compiler.model.design import HeldOut
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.metadata import write_held_out
from capmin_compiler.ops.errors import CapminWarning, DataError, ModelError, first_line, require
from capmin_compiler.training.checkpoints import read_checkpoint
from capmin_compiler.training.exporting import to_onnx
from capmin_compiler.training.fine_tuning import attach_readouts
from capmin_compiler.training.from_scratch.fast_products import fast_products
from capmin_compiler.training.from_scratch.loop import TrainingSet, fit
from capmin_compiler.training.from_scratch.networks import NETWORKS, SMALLEST_SIDES, ImageShape
from capmin_compiler.training.recipes import Recipe, paper_recipe

_MAX_CLASSES = 100_000


@dataclass(frozen=True)
class Trained:
    """Holds the result of `train`.

    Attributes:
        accuracy: The accuracy in PyTorch on the test split, through the readouts if any were given.
            It is None without a separate, labelled test split.
        samples: The number of test samples that were scored.
        checkpoint: The path of the checkpoint.
    """

    accuracy: float | None
    samples: int
    checkpoint: Path


def _image_shape(samples: Samples, network: str) -> ImageShape:
    """Return the samples' (channels, height, width). Refuse a shape unfit for the network."""
    shape = next(iter(samples.inputs.values())).shape[1:]
    if len(shape) == 3 and shape[2] <= 4 < shape[0]:
        shape = (shape[2], *shape[:2])
    channels, height, width = (1, 1, *shape)[-3:]
    require(
        len(shape) <= 3 and min(height, width) >= SMALLEST_SIDES[network],
        f"{samples.name}: samples of shape {list(shape)} do not suit {network}. Give images with"
        f" sides of at least {SMALLEST_SIDES[network]}.",
        DataError,
    )
    return channels, height, width


def _output_count(samples: Samples, network: str, shape: ImageShape, start: Path) -> int:
    """Return how many outputs the network needs: one for each class, also if it has no sample.

    Earlier releases gave it outputs only up to the highest label. If training starts from such a
    checkpoint, the network keeps that size.
    """
    assert samples.labels is not None
    labelled = int(samples.labels.max()) + 1
    named = len(samples.classes or ())
    if named <= labelled or not start.exists():
        return max(named, labelled)
    with torch.device("meta"):
        smaller = NETWORKS[network](shape, labelled).state_dict()
    stored = read_checkpoint(start)["network"]
    if [x.shape for x in stored.values()] != [x.shape for x in smaller.values()]:
        return named
    message = (
        f"{start} holds a network with {labelled} outputs, so the last {named - labelled} classes"
        " get none. Start without that file to give every class an output."
    )
    warnings.warn(message, CapminWarning, stacklevel=3)
    return labelled


def _load_weights(model: nn.Module, path: Path) -> None:
    try:
        model.load_state_dict(read_checkpoint(path)["network"])
    except RuntimeError as error:
        raise ModelError(
            f"{path} holds another network ({first_line(error)}). Give a checkpoint of this one."
        ) from error


@torch.no_grad()
def _accuracy(model: nn.Module, feed: Feed, progress: Progress) -> float:
    device = next(model.parameters()).device
    predicted = []
    for start in range(0, len(feed), 100):
        predicted.append(
            model(torch.tensor(feed(start, start + 100)[0], device=device)).argmax(1).cpu().numpy()
        )
        progress("Scoring", min(start + 100, len(feed)), len(feed))
    return float(np.mean(np.concatenate(predicted) == feed.samples.labels))


def train(
    network: str,
    data: DataSource,
    output: PathLike,
    *,
    mean: Normalisation = None,
    std: Normalisation = None,
    limit: int | None = None,
    classes: PathLike | Sequence[object] | None = None,
    label: str | None = None,
    hold_out: int | None = None,
    init: PathLike | None = None,
    through: PathLike | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> Trained:
    """Train vgg3, vgg7, resnet18 or mlp, or resume it from `output`'s checkpoint, and export it.

    `settings` override the paper's recipe, such as `epochs=12`. To fine-tune, give a checkpoint as
    `init` and a lowered model as `through`.
    """
    paper_recipe(network, colour=False)
    checkpoint = Path(output).with_suffix(".checkpoint")
    require(
        checkpoint != Path(output),
        f"{output}: the checkpoint takes this name. Call the model NAME.onnx.",
    )
    for path in (output, checkpoint):
        check_output(path, [init, through, data if isinstance(data, str | Path) else None])

    def read(split: Split) -> Samples:
        found = load_data(data, split, label=label, progress=progress)
        return found if classes is None else found.with_classes(read_classes(classes))

    samples = read("train")
    if (
        samples.labels is None
        or len(samples.limit(limit)) < 2
        or not 0 < samples.labels.max() < _MAX_CLASSES
    ):
        raise DataError(
            f"{samples.name}: training needs labelled samples of several classes. Add labels as y."
        )
    shape = _image_shape(samples, network)
    defaults = paper_recipe(network, colour=shape[0] == 3, digits=samples.digits)
    recipe = pick(Recipe, asdict(defaults) | given_keywords(settings, train, names_of(Recipe)))
    preprocessing = preprocessing_of(Preprocessing(), mean, std)
    spec = [InputSpec("image", shape, np.dtype(np.float32))]
    seen, held = (samples, None) if hold_out is None else samples.split_off(hold_out)
    feed = Feed(seen.limit_with_warning(limit).in_memory(), spec, preprocessing)

    outputs = _output_count(samples, network, shape, checkpoint if init is None else Path(init))
    torch.manual_seed(recipe.seed)
    model = NETWORKS[network](shape, outputs)
    scaling = f"Preprocessing(mean={preprocessing.mean}, std={preprocessing.std})"  # as stored
    digest = hashlib.sha256(f"{feed.samples.fingerprint()}{scaling}".encode())
    if init is not None:
        _load_weights(model, Path(init))
        digest.update(Path(init).read_bytes())
    lowered = None if through is None else LoweredModel.load(through)
    for layer in lowered.layers if lowered else ():
        digest.update(layer.readout.p_map.tobytes() + layer.readout.values.tobytes())
    model.to("cuda" if torch.cuda.is_available() else "cpu")
    hooks = attach_readouts(model, lowered, recipe.seed) if lowered else []
    assert feed.samples.labels is not None
    images = TrainingSet(lambda rows: feed.rows(rows)[0], feed.samples.labels, digest.hexdigest())
    with nullcontext() if lowered else fast_products(model):
        fit(model, images, recipe, checkpoint, progress)

    test = read("test").limit_with_warning(limit)
    scored = test.labels is not None and test.split != samples.split
    accuracy = _accuracy(model, Feed(test, spec, preprocessing), progress) if scored else None
    for hook in hooks:
        hook.remove()
    exported = to_onnx(model, shape, preprocessing)
    if held is not None:
        write_held_out(exported, HeldOut.of(held, len(samples)))
    write_file(output, exported.SerializeToString())
    return Trained(accuracy, len(test) if scored else 0, checkpoint)
