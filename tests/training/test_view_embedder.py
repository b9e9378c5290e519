import numpy as np
import pytest
from PIL import Image, ImageDraw

from dynosim import InputError, SceneGraph, match_scenes
from dynosim.scene.nodes import View
from dynosim.training.view_embedder import crop_object


def photograph(folder, name, colour, seed):
    rng = np.random.default_rng(seed)
    image, mask = Image.fromarray(rng.integers(0, 255, (64, 64, 3), np.uint8)), Image.new("L", (64, 64))
    box = [*rng.integers(4, 20, 2), *rng.integers(40, 60, 2)]
    ImageDraw.Draw(image).ellipse(box, colour)
    ImageDraw.Draw(mask).ellipse(box, 1)
    image.save(folder / f"{name}.png")
    mask.save(folder / f"{name}-mask.png")
    return View(image=str(folder / f"{name}.png"), mask=str(folder / f"{name}-mask.png"))


def test_the_background_is_masked_out(tmp_path):
    view = photograph(tmp_path, "a", "red", 0)
    assert not np.asarray(crop_object(view))[..., 1:].any()
    Image.new("L", (64, 64)).save(view.mask)
    with pytest.raises(InputError, match="hides everything"):
        crop_object(view)


def test_semi_hard_mining_takes_the_nearest_negative_beyond_the_positive():
    import torch

    from dynosim.training.triplets import triplet_loss

    points, classes = torch.tensor([[0.0], [1.0], [0.5], [1.2]]), torch.tensor([0, 0, 1, 2])
    # From 0: the positive is 1 away, and the negative at 1.2. From 1 none is beyond, so the farthest is taken.
    assert triplet_loss(points, classes).item() == pytest.approx(((1 - 1.44 + 1) + (1 - 0.25 + 1)) / 2)


def test_a_trained_head_tells_objects_apart_in_new_views(cli, tmp_path):
    import torch
    from transformers import Dinov2Config, Dinov2Model

    torch.manual_seed(0)
    Dinov2Model(
        Dinov2Config(hidden_size=32, num_hidden_layers=1, num_attention_heads=2, patch_size=56)
    ).save_pretrained("tiny")
    colours = ("red", "lime", "blue")
    for visit in (0, 1):
        views = {c: [photograph(tmp_path, f"{c}{visit}{i}", c, 10 * visit + i) for i in range(4)] for c in colours}
        objects = [
            {"id": c, "label": "ball", "position": (0, 0, 0), "views": views[c]} for c in colours[:: 1 - 2 * visit]
        ]
        SceneGraph(objects=objects).save(f"graphs/{visit}.json")
        done = cli(
            "scene",
            "embed",
            f"graphs/{visit}.json",
            "--backbone",
            "tiny",
            "--head" if visit else "--train",
            "h.npz",
            "--out",
            f"{visit}.json",
            "--json",
        )
        assert done.json["views"] == 12
    assert match_scenes(SceneGraph.load("0.json"), SceneGraph.load("1.json")).matched == [(c, c) for c in colours]
