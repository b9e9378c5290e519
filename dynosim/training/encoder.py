"""What the motion networks share: each person's history, surroundings and neighbours, as one vector."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch_geometric.nn import GATv2Conv

from dynosim.forecasting.model_file import ModelCard
from dynosim.forecasting.surroundings import SURROUNDINGS, heading_steps

WIDTH = 128
_MESSAGE = 48
_HEADS = 4
_EDGE_FEATURES = 13


def perceptron(*sizes: int) -> nn.Sequential:
    layers = [layer for a, b in pairwise(sizes) for layer in (nn.Linear(a, b), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


def step_velocities(history: Tensor, known: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """Velocities between positions, and which of them are known."""
    valid = known[:, 1:] * known[:, :-1]
    return (history[:, 1:] - history[:, :-1]) * (valid / dt)[..., None], valid


def heading_frames(velocities: Tensor, dt: float) -> Tensor:
    """(N, 2, 2): `vector @ frame` is along and across each person's way."""
    recent = velocities[:, -heading_steps(dt) :].sum(dim=1) + velocities.new_tensor([1e-4, 0.0])
    cos, sin = (recent / recent.square().sum(dim=1, keepdim=True).sqrt().clamp(min=1e-9)).unbind(dim=1)
    return torch.stack([cos, -sin, sin, cos], dim=1).reshape(-1, 2, 2)


class SocialAttention(nn.Module):
    """Graph attention in which a message says where the neighbour is, not only who they are.

    It stands for DynoSLAM's equations 8 to 10, with the attention of GATv2 in place of GAT's.
    GATv2 uses edge features for its weights alone, so here each edge is a source node of its own.
    """

    def __init__(self) -> None:
        super().__init__()
        self.about_neighbour = nn.Linear(WIDTH, _MESSAGE, bias=False)
        self.about_edge = nn.Linear(_EDGE_FEATURES, _MESSAGE)
        self.attention = GATv2Conv((_MESSAGE, WIDTH), _MESSAGE // _HEADS, heads=_HEADS, add_self_loops=False)
        self.update = perceptron(WIDTH + _MESSAGE, WIDTH, WIDTH)

    def forward(self, nodes: Tensor, edges: Tensor, geometry: Tensor) -> tuple[Tensor, Tensor]:
        messages = nn.functional.silu(self.about_neighbour(nodes).index_select(0, edges[0]) + self.about_edge(geometry))
        links = torch.stack([torch.arange(edges.shape[1], device=edges.device), edges[1]])
        context, (_, weights) = self.attention((messages, nodes), links, return_attention_weights=True)
        return nodes + self.update(torch.cat([nodes, context], dim=1)), weights.mean(dim=1)


class Encoder(nn.Module):
    """Each person's history and surroundings, and then their neighbours, in that person's heading frame."""

    def __init__(self, card: ModelCard, social_layers: int) -> None:
        super().__init__()
        self.own = perceptron(3 * (card.history - 1) + 3 + SURROUNDINGS, WIDTH, WIDTH)
        self.social = nn.ModuleList(SocialAttention() for _ in range(social_layers))

    def forward(
        self,
        velocities: Tensor,
        valid: Tensor,
        traits: Tensor,
        frames: Tensor,
        edges: Tensor,
        offsets: Tensor,
        around: Tensor,
    ) -> tuple[Tensor, Tensor]:
        local = velocities @ frames
        # Changes of velocity are small beside the velocity itself, and would be learned slowly unless set apart.
        changes = 3 * (local[:, :-1] - local[:, -1:]) * valid[:, :-1, None]
        traits = traits * traits.new_tensor([1, 10, 3])
        nodes = self.own(torch.cat([local[:, -1], changes.flatten(1), valid, traits, around], dim=1))
        weights = (edges[0] == edges[1]).to(nodes.dtype)
        if len(self.social):
            geometry = _edge_geometry(velocities[:, -1], frames, edges, offsets)
            for layer in self.social:
                nodes, weights = layer(nodes, edges, geometry)
        return nodes, weights


def _edge_geometry(velocities: Tensor, frames: Tensor, edges: Tensor, offsets: Tensor) -> Tensor:
    closing = velocities.index_select(0, edges[0]) - velocities.index_select(0, edges[1])
    where, going = (torch.stack([offsets, closing], dim=1) @ frames.index_select(0, edges[1])).unbind(dim=1)
    distance = (where.square().sum(dim=1, keepdim=True) + 1e-4).sqrt()
    soon = (-(where * going).sum(dim=1, keepdim=True) / (going.square().sum(dim=1, keepdim=True) + 0.05)).clamp(
        0.0, 2.5
    )
    passing = where + soon * going
    miss = (passing.square().sum(dim=1, keepdim=True) + 1e-2).sqrt()
    nearness, threat = torch.exp(-distance.clamp(min=0.3) * 2 + 1.5), 2 * torch.exp(-miss.square() * 2)
    return torch.cat(
        [
            where / 2,
            where / distance * nearness,
            going,
            passing / miss * threat,
            distance / 2,
            nearness,
            soon,
            threat,
            miss / 2,
        ],
        dim=1,
    )
