"""The motion networks. Each maps `ModelInputs` and noise to future displacements (N, S, H, 2).

Checkpoints store the layers under their attribute names.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch_geometric.nn import GATv2Conv

from dynosim.forecasting.model_file import Kind, ModelCard
from dynosim.forecasting.model_inputs import SURROUNDINGS, heading_steps

# Larger sizes fit more data, and cost time on every tick.
_WIDTH = 128  # features per person
_MESSAGE_WIDTH = 48  # features per edge
_HEADS = 4  # of attention
_KNOTS = 5  # basis coefficients per axis that describe a path in flow matching
_FLOW_STEPS = 3  # of the flow's integration
FIRST_TIME_INPUT = 4 * 0.5 / _FLOW_STEPS - 2  # the time of its first step, scaled as in `_velocity`
_EDGE_FEATURES = 13  # the columns of `_edge_features`
_ROLLOUT_STRIDE = 0.4  # seconds predicted before attention is recomputed
_ROLLOUT_NOISE = 0.25  # m/s: the sigma of the velocity noise in a Monte Carlo rollout


def make_card(kind: Kind, dt: float, history: int, horizon: int) -> ModelCard:
    pieces = min(_KNOTS, horizon) if kind == "gat-fm" else math.ceil(horizon / _stride(dt))
    return ModelCard(kind=kind, dt=dt, history=history, horizon=horizon, noise_size=2 * pieces)


def make_network(card: ModelCard) -> "RolloutNetwork | FlowNetwork":
    return FlowNetwork(card) if card.kind == "gat-fm" else RolloutNetwork(card)


def _stride(dt: float) -> int:
    return max(round(_ROLLOUT_STRIDE / dt), 1)


class RolloutNetwork(nn.Module):
    """`mlp` and `gat`: predict velocities, append them to the history, and repeat (DynoSLAM, equations 11 to 13).

    `noise` is the perturbation of its equation 14.
    """

    def __init__(self, card: ModelCard) -> None:
        super().__init__()
        self.card = card
        self.stride = _stride(card.dt)
        self.encoder = Encoder(card, social_layers=int(card.kind == "gat"))
        self.head = nn.Sequential(nn.SiLU(), nn.Linear(_WIDTH, 2 * self.stride + 2))
        for weights in self.head.parameters():  # training starts from constant velocity
            nn.init.zeros_(weights)

    def forward(self, inputs: Sequence[Tensor], noise: Tensor) -> tuple[Tensor, Tensor]:
        history, known, traits, edges, offsets, around = inputs
        dt = self.card.dt
        velocities, valid = _step_velocities(history, known, dt)
        frames, shift = _heading_frames(velocities, dt), torch.zeros_like(history[:, :1])
        pieces, attentions = [], []
        for piece in range(self.card.noise_size // 2):
            new_offsets = offsets + shift[:, 0].index_select(0, edges[0]) - shift[:, 0].index_select(0, edges[1])
            nodes, attention = self.encoder(velocities, valid, frames, (traits, edges, new_offsets, around))
            output = self.head(nodes).reshape(-1, self.stride + 1, 2) @ frames.mT
            predicted = velocities[:, -1:] + output[:, 1:] + _ROLLOUT_NOISE * noise[:, :, 2 * piece : 2 * piece + 2]
            # The first output corrects the estimate of the present position.
            pieces.append(shift + traits[:, None, 1:2] * output[:, :1] + predicted.cumsum(dim=1) * dt)
            attentions.append(attention)
            shift = pieces[-1][:, -1:]
            velocities = torch.cat([velocities, predicted], dim=1)[:, self.stride :]
            valid = torch.cat([valid, torch.ones_like(predicted[..., 0])], dim=1)[:, self.stride :]
        return torch.cat(pieces, dim=1)[:, None, : self.card.horizon], attentions[0]

    def loss(self, inputs: Sequence[Tensor], future: Tensor, weights: Tensor, knees: Tensor) -> Tensor:
        """`weights` (N, H) is 0 where the future is unknown."""
        predicted = self(inputs, future.new_zeros(len(future), 1, self.card.noise_size))[0][:, 0]
        return _path_loss(predicted, future, weights, knees)


class FlowNetwork(nn.Module):
    """`gat-fm`: a mean path, a scale for its errors, and a flow from noise to those errors.

    The flow follows x(t) = cos(πt/2) noise + sin(πt/2) data. Its velocity is zero where the data are
    standard normal already, so a few integration steps keep the variance. A straight interpolation would shrink it.
    """

    knots_to_path: Tensor
    path_to_knots: Tensor

    def __init__(self, card: ModelCard) -> None:
        super().__init__()
        self.card = card
        size = card.noise_size
        self.encoder = Encoder(card, social_layers=2)
        self.mean = _mlp(_WIDTH, _WIDTH, 2 * card.horizon)
        self.log_scale = _mlp(_WIDTH, _WIDTH, size)
        self.condition = nn.Linear(_WIDTH, _WIDTH)
        self.state = nn.Linear(size + 1, _WIDTH)
        self.field = nn.Sequential(nn.SiLU(), _mlp(_WIDTH, _WIDTH, size))
        basis = _path_basis(card.horizon, size // 2, card.dt)
        self.register_buffer("knots_to_path", basis)
        self.register_buffer("path_to_knots", torch.linalg.pinv(basis))

    def forward(self, inputs: Sequence[Tensor], noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        nodes, mean, frames, attention = self._encode(inputs)
        condition, state = self.condition(nodes)[:, None], noise
        for step in range(_FLOW_STEPS):
            time = state.new_full((1, 1, 1), (step + 0.5) / _FLOW_STEPS)
            state = state + self._velocity(state, time, condition) / _FLOW_STEPS
        # One product per person from knots to paths: ONNX is slow to broadcast over a last axis of two.
        identity = torch.eye(2, dtype=state.dtype, device=state.device)
        local_basis = torch.einsum("hk,ab->akhb", self.knots_to_path, identity).reshape(-1, 2)
        to_paths = (local_basis @ frames.mT).reshape(-1, self.card.noise_size, 2 * self.card.horizon)
        paths = mean.flatten(1)[:, None] + (state * self._scale(nodes)[:, None]) @ to_paths
        return paths.unflatten(2, (-1, 2)), attention, mean

    def loss(self, inputs: Sequence[Tensor], future: Tensor, weights: Tensor, knees: Tensor) -> Tensor:
        nodes, mean, frames, _ = self._encode(inputs)
        complete = weights[:, -1] / weights[:, -1].sum().clamp(min=1e-6)
        knots = (((future - mean.detach()) @ frames).mT @ self.path_to_knots.T).flatten(1)
        scale = self._scale(nodes)
        data = knots / scale
        # Student's t: a rare sharp turn must not set the scale for everyone who walks straight.
        scale_loss = (scale.log() + 3 * torch.log1p(data.square() / 4)).mean(dim=1)

        data = data.detach().clamp(-8, 8)[:, None].expand(-1, 2, -1)
        noise, time = torch.randn_like(data), torch.rand_like(data[..., :1])
        cos, sin = torch.cos(time * math.pi / 2), torch.sin(time * math.pi / 2)
        velocity = self._velocity(cos * noise + sin * data, time, self.condition(nodes)[:, None])
        flow_loss = (velocity - math.pi / 2 * (cos * data - sin * noise)).square().mean(dim=(1, 2))
        return _path_loss(mean, future, weights, knees) + (complete * (0.3 * scale_loss + 0.1 * flow_loss)).sum()

    def _encode(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        history, known, *context = inputs
        dt = self.card.dt
        velocities, valid = _step_velocities(history, known, dt)
        frames = _heading_frames(velocities, dt)
        nodes, attention = self.encoder(velocities, valid, frames, context)
        predicted = velocities[:, -1:] + self.mean(nodes).reshape(-1, self.card.horizon, 2) @ frames.mT
        return nodes, predicted.cumsum(dim=1) * dt, frames, attention

    def _scale(self, nodes: Tensor) -> Tensor:
        return torch.exp((self.log_scale(nodes) - 1).clamp(max=3.0)) + 0.01

    def _velocity(self, state: Tensor, time: Tensor, condition: Tensor) -> Tensor:
        # The same as one layer over state and time, but what all samples share is added up only once.
        shared = condition + self.state.bias + (4 * time - 2) * self.state.weight[:, -1]
        return self.field(state @ self.state.weight[:, :-1].T + shared)


def _path_basis(horizon: int, knots: int, dt: float) -> Tensor:
    """(H, knots): the principal components of a path's error, for an uncertain start and a random-walk velocity."""
    t = dt * torch.arange(1, horizon + 1, dtype=torch.float64)
    early, late = torch.minimum(t[:, None], t), torch.maximum(t[:, None], t)
    variances, shapes = torch.linalg.eigh(0.02 + 0.2 * early * late + early**2 * (3 * late - early) / 6)
    return (shapes * variances.clamp(min=0).sqrt())[:, -knots:].float().contiguous()


def _path_loss(predicted: Tensor, future: Tensor, weights: Tensor, knees: Tensor) -> Tensor:
    """Squared for errors under each person's knee, and linear beyond."""
    errors = ((predicted - future).square().sum(dim=2) + knees[:, None].square()).sqrt() - knees[:, None]
    return 3 * (errors * weights).sum() / weights.sum().clamp(min=1e-6)


def _mlp(*sizes: int) -> nn.Sequential:
    layers = [layer for a, b in pairwise(sizes) for layer in (nn.Linear(a, b), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


def _step_velocities(history: Tensor, known: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """Velocities between positions, and which of them are known."""
    valid = known[:, 1:] * known[:, :-1]
    return (history[:, 1:] - history[:, :-1]) * (valid / dt)[..., None], valid


def _heading_frames(velocities: Tensor, dt: float) -> Tensor:
    """(N, 2, 2): `vector @ frame` is in each person's heading frame."""
    recent = velocities[:, -heading_steps(dt) :].sum(dim=1) + velocities.new_tensor([1e-4, 0.0])
    cos, sin = (recent / recent.square().sum(dim=1, keepdim=True).sqrt().clamp(min=1e-9)).unbind(dim=1)
    return torch.stack([cos, -sin, sin, cos], dim=1).reshape(-1, 2, 2)


class SocialAttention(nn.Module):
    """Graph attention whose messages include the neighbour's relative position and velocity.

    This is DynoSLAM's equations 8 to 10, with the attention of GATv2 in place of GAT's.
    GATv2 uses edge features for its weights alone, so here each edge is a source node of its own.
    """

    def __init__(self) -> None:
        super().__init__()
        self.about_neighbour = nn.Linear(_WIDTH, _MESSAGE_WIDTH, bias=False)
        self.about_edge = nn.Linear(_EDGE_FEATURES, _MESSAGE_WIDTH)
        self.attention = GATv2Conv(
            (_MESSAGE_WIDTH, _WIDTH), _MESSAGE_WIDTH // _HEADS, heads=_HEADS, add_self_loops=False
        )
        self.update = _mlp(_WIDTH + _MESSAGE_WIDTH, _WIDTH, _WIDTH)

    def forward(self, nodes: Tensor, edges: Tensor, geometry: Tensor) -> tuple[Tensor, Tensor]:
        messages = nn.functional.silu(self.about_neighbour(nodes).index_select(0, edges[0]) + self.about_edge(geometry))
        links = torch.stack([torch.arange(edges.shape[1], device=edges.device), edges[1]])
        context, (_, weights) = self.attention((messages, nodes), links, return_attention_weights=True)
        return nodes + self.update(torch.cat([nodes, context], dim=1)), weights.mean(dim=1)


class Encoder(nn.Module):
    """Encodes each person's history, surroundings and neighbours, in that person's heading frame."""

    def __init__(self, card: ModelCard, social_layers: int) -> None:
        super().__init__()
        self.own = _mlp(3 * (card.history - 1) + 3 + SURROUNDINGS, _WIDTH, _WIDTH)
        self.social = nn.ModuleList(SocialAttention() for _ in range(social_layers))

    def forward(self, velocities: Tensor, valid: Tensor, frames: Tensor, context: Sequence[Tensor]) -> Sequence[Tensor]:
        """Each person's features, and each edge's attention weight."""
        traits, edges, offsets, around = context
        local = velocities @ frames
        # Changes of velocity are small, so they are separate, scaled inputs. That speeds up learning.
        changes = 3 * (local[:, :-1] - local[:, -1:]) * valid[:, :-1, None]
        traits = traits * traits.new_tensor([1, 10, 3])
        nodes = self.own(torch.cat([local[:, -1], changes.flatten(1), valid, traits, around], dim=1))
        weights = (edges[0] == edges[1]).to(nodes.dtype)
        if len(self.social):
            geometry = _edge_features(velocities[:, -1], frames, edges, offsets)
            for layer in self.social:
                nodes, weights = layer(nodes, edges, geometry)
        return nodes, weights


def _edge_features(velocities: Tensor, frames: Tensor, edges: Tensor, offsets: Tensor) -> Tensor:
    """Each neighbour's relative state and closest approach, in the target's frame, scaled to about 1."""
    relative = velocities.index_select(0, edges[0]) - velocities.index_select(0, edges[1])
    position, velocity = (torch.stack([offsets, relative], dim=1) @ frames.index_select(0, edges[1])).unbind(dim=1)
    distance = (position.square().sum(dim=1, keepdim=True) + 1e-4).sqrt()
    closing = -(position * velocity).sum(dim=1, keepdim=True)
    time = (closing / (velocity.square().sum(dim=1, keepdim=True) + 0.05)).clamp(0.0, 2.5)
    closest = position + time * velocity
    miss = (closest.square().sum(dim=1, keepdim=True) + 1e-2).sqrt()
    proximity, risk = torch.exp(-distance.clamp(min=0.3) * 2 + 1.5), 2 * torch.exp(-miss.square() * 2)
    vectors = [position / 2, position / distance * proximity, velocity, closest / miss * risk]
    return torch.cat([*vectors, distance / 2, proximity, time, risk, miss / 2], dim=1)
