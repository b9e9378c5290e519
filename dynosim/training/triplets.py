"""The triplet loss with semi-hard mining (Schroff et al., 2015), for a linear head on frozen features."""

import numpy as np
import torch

from dynosim.core.arrays import Floats, Ints

_MARGIN = 1.0  # in squared distance between unit vectors, which is at most 4
_LEARNING_RATE = 1e-3  # Adam's default
_CLASSES_PER_BATCH = 12  # more gives harder negatives, at quadratic cost
_VIEWS_PER_CLASS = 4  # in a batch; each pair of them is an anchor and a positive


def triplet_loss(embeddings: torch.Tensor, classes: torch.Tensor) -> torch.Tensor:
    """Each (anchor, positive) pair uses the nearest negative beyond the positive, or else the farthest negative."""
    squared = (embeddings[:, None] - embeddings).square().sum(dim=2)
    same = classes[:, None] == classes
    anchors, positives = (same & ~torch.eye(len(classes), dtype=torch.bool)).nonzero(as_tuple=True)
    to_positive, to_others, negative = squared[anchors, positives], squared[anchors], ~same[anchors]
    beyond = to_others.masked_fill(~negative | (to_others <= to_positive[:, None]), torch.inf).amin(dim=1)
    farthest = to_others.masked_fill(~negative, -torch.inf).amax(dim=1)
    return torch.relu(to_positive - torch.where(beyond.isfinite(), beyond, farthest) + _MARGIN).mean()


def fit_head(features: Floats, classes: Ints, epochs: int, seed: int) -> tuple[Floats, float]:
    """The weights and the last epoch's loss. Starting from the identity keeps the features of unseen objects useful."""
    rng = np.random.default_rng(seed)
    inputs, labels = torch.tensor(features, dtype=torch.float32), torch.tensor(classes)
    weights = torch.eye(features.shape[1], requires_grad=True)
    optimiser = torch.optim.Adam([weights], _LEARNING_RATE)
    members = [np.flatnonzero(classes == c) for c in np.unique(classes)]
    losses, steps = [], max(len(features) // (_CLASSES_PER_BATCH * _VIEWS_PER_CLASS), 1)
    for _ in range(epochs * steps):
        chosen = [members[c] for c in rng.permutation(len(members))[:_CLASSES_PER_BATCH]]
        rows = np.concatenate([rng.choice(m, _VIEWS_PER_CLASS, replace=len(m) < _VIEWS_PER_CLASS) for m in chosen])
        loss = triplet_loss(torch.nn.functional.normalize(inputs[rows] @ weights.T), labels[rows])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return weights.detach().numpy(), float(np.mean(losses[-steps:]))
