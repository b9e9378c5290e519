"""The triplet loss with semi-hard mining (Schroff et al., 2015), for a linear head on frozen features."""

import numpy as np
import torch

from dynosim.core.arrays import Floats, Ints

MARGIN = 1.0
_LEARNING_RATE = 1e-3
_CLASSES_PER_BATCH, _VIEWS_PER_CLASS = 12, 4


def triplet_loss(embeddings: torch.Tensor, classes: torch.Tensor) -> torch.Tensor:
    """Each anchor and positive take the nearest negative beyond the positive, or else the farthest of all."""
    squared = (embeddings[:, None] - embeddings).square().sum(dim=2)
    same = classes[:, None] == classes
    anchors, positives = (same & ~torch.eye(len(classes), dtype=torch.bool)).nonzero(as_tuple=True)
    to_positive, to_others, negative = squared[anchors, positives], squared[anchors], ~same[anchors]
    beyond = to_others.masked_fill(~negative | (to_others <= to_positive[:, None]), torch.inf).amin(dim=1)
    farthest = to_others.masked_fill(~negative, -torch.inf).amax(dim=1)
    return torch.relu(to_positive - torch.where(beyond.isfinite(), beyond, farthest) + MARGIN).mean()


def fit_head(features: Floats, classes: Ints, epochs: int, seed: int) -> tuple[Floats, float]:
    """It starts as the identity, so that what the backbone knows of objects never trained on is kept."""
    rng, inputs, labels = (
        np.random.default_rng(seed),
        torch.tensor(features, dtype=torch.float32),
        torch.tensor(classes),
    )
    weights = torch.eye(features.shape[1], requires_grad=True)
    optimiser, members = (
        torch.optim.Adam([weights], _LEARNING_RATE),
        [np.flatnonzero(classes == c) for c in np.unique(classes)],
    )
    losses, steps = [], max(len(features) // (_CLASSES_PER_BATCH * _VIEWS_PER_CLASS), 1)
    for _ in range(epochs * steps):
        chosen = rng.permutation(len(members))[:_CLASSES_PER_BATCH]
        rows = np.concatenate(
            [rng.choice(members[c], _VIEWS_PER_CLASS, replace=len(members[c]) < _VIEWS_PER_CLASS) for c in chosen]
        )
        loss = triplet_loss(torch.nn.functional.normalize(inputs[rows] @ weights.T), labels[rows])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return weights.detach().numpy(), float(np.mean(losses[-steps:]))
