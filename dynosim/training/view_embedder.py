"""Appearance vectors from real images: a pretrained backbone, and a head trained as in REACT."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from dynosim.core import seeds
from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.formats.files import check_version, read_bytes
from dynosim.formats.maps import read_image
from dynosim.formats.serialization import read_arrays, write_arrays
from dynosim.scene.graph import SceneGraph
from dynosim.scene.nodes import View

VERSION = 1
BACKBONE = "facebook/dinov2-small"
_IMAGE_SIZE = 224  # pixels: the backbone's usual input
_PIXEL_MEAN = np.array([0.485, 0.456, 0.406])  # ImageNet's normalisation
_PIXEL_SIGMA = np.array([0.229, 0.224, 0.225])
_MAX_ROTATION = 10.0  # degrees, in augmentation; objects are mostly seen upright
_BATCH_SIZE = 8  # images, which bounds the memory used


class ViewEmbedder:
    """Turns images of objects into vectors that are close for objects that look alike. This needs the `vision` extra.

    Args:
        backbone: A pretrained image model: its name on Hugging Face, or a folder, with safetensors weights.
        head: A file from `save_head`. Without one, an embedding is the backbone's own feature.
    """

    def __init__(self, backbone: str = BACKBONE, *, head: str | Path | None = None) -> None:
        try:
            from transformers import AutoModel
        except ImportError:
            raise InputError("embedding images needs the extra 'vision': pip install '.[vision]' in a clone") from None
        self._name = backbone
        self._head = None if head is None else self._read_head(Path(head))
        try:  # safetensors only: other weights are pickles
            self._backbone = AutoModel.from_pretrained(backbone, use_safetensors=True, trust_remote_code=False)
        except (OSError, ValueError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"{backbone}: cannot be loaded as a backbone ({reason:.200})") from None

    def embed(self, views: Sequence[View]) -> Floats:
        """(views, features): a vector of unit length for each image, of the part that its mask shows."""
        features = self._features([crop_object(view) for view in views])
        if self._head is None:
            return features
        return _normalise((features - self._head["centre"]) @ self._head["weights"].T)

    def embed_graph(self, graph: SceneGraph) -> int:
        """Replace the embeddings of every object that has views. Returns the number of views."""
        if not any(node.views for node in graph.objects):
            raise InputError("no object has any images; list them under 'views', each with an 'image' and a 'mask'")
        for node in graph.objects:
            node.embeddings = self.embed(node.views) if node.views else np.empty((0, 0))
        return sum(len(node.views) for node in graph.objects)

    def train(self, graph: SceneGraph, *, epochs: int = 30, copies: int = 3, seed: int = 0) -> float:
        """Fit a head by the triplet loss, on a graph whose objects have `views`, and return the last epoch's loss.

        Objects that share a `cluster` are identical. Each view gets `copies` flipped or rotated copies.
        """
        from dynosim.training.triplets import fit_head

        class_numbers: dict[Any, int] = {}
        images, classes, rng = [], [], seeds.stream(seed, "augmentation")
        for node in graph.objects:
            kind = ("object", node.id) if node.cluster is None else ("cluster", node.cluster)
            for image in map(crop_object, node.views):
                images += [image, *(_augment(image, rng) for _ in range(copies))]
                classes += [class_numbers.setdefault(kind, len(class_numbers))] * (1 + copies)
        if len(class_numbers) < 2:
            raise InputError("training needs images of at least two different objects; list them under 'views'")
        features = self._features(images)
        weights, loss = fit_head(features - features.mean(axis=0), np.array(classes), epochs, seed)
        self._head = {"centre": features.mean(axis=0), "weights": weights}
        return loss

    def save_head(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the trained head as an .npz file. An existing file is replaced only with `overwrite`."""
        if self._head is None:
            raise InputError("there is no head to save; train one first")
        write_arrays(Path(path), {"version": VERSION, "backbone": self._name, **self._head}, overwrite=overwrite)

    def _read_head(self, path: Path) -> dict[str, Floats]:
        arrays = read_arrays(read_bytes(path), path, 1 << 28)
        if not {"version", "backbone", "centre", "weights"} <= arrays.keys():
            raise InputError(
                f"{path}: is not an embedding's head; name a file written by 'dynosim scene embed --train'"
            )
        check_version(arrays["version"].tolist(), VERSION, path)
        if str(arrays["backbone"]) != self._name:
            raise InputError(f"{path}: was trained on the backbone {arrays['backbone']}; name that with --backbone")
        return {name: arrays[name] for name in ("centre", "weights")}

    def _features(self, images: Sequence[Image.Image]) -> Floats:
        import torch

        features = []
        for first in range(0, len(images), _BATCH_SIZE):
            pixels = (np.array(images[first : first + _BATCH_SIZE]) / 255 - _PIXEL_MEAN) / _PIXEL_SIGMA
            with torch.inference_mode():
                output = self._backbone(pixel_values=torch.tensor(pixels, dtype=torch.float32).permute(0, 3, 1, 2))
            features.append(output.pooler_output.flatten(1).numpy())
        return _normalise(np.vstack(features).astype(float))


def crop_object(view: View) -> Image.Image:
    """The object alone on black, filling a square."""
    image = read_image(Path(view.image)).convert("RGBA")
    mask = image.getchannel("A") if view.mask is None else read_image(Path(view.mask)).convert("L")
    if mask.size != image.size:
        raise InputError(f"{view.mask}: is {mask.size} pixels, and its image {image.size}; make them the same")
    threshold = np.asarray(mask).max() / 2  # masks come as 0 and 1, or as 0 and 255
    mask = mask.point(lambda value: 255 * (value > threshold))
    if (box := mask.getbbox()) is None:
        raise InputError(f"{view.mask or view.image}: hides everything; the object must be the bright part")
    alone = Image.composite(image.convert("RGB"), Image.new("RGB", image.size), mask)
    x, y = (box[0] + box[2]) // 2, (box[1] + box[3]) // 2
    radius = math.ceil(0.55 * max(box[2] - box[0], box[3] - box[1]))
    square = alone.crop((x - radius, y - radius, x + radius, y + radius))
    return square.resize((_IMAGE_SIZE, _IMAGE_SIZE), Image.Resampling.BICUBIC)


def _augment(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    flipped = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT) if rng.random() < 0.5 else image
    return flipped.rotate(rng.uniform(-_MAX_ROTATION, _MAX_ROTATION), Image.Resampling.BILINEAR)


def _normalise(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12))
