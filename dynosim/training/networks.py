"""The motion networks. Each maps `ModelInputs` and noise to future displacements (N, S, H, 2)."""

import math

import torch
from torch import Tensor, nn

from dynosim.forecasting.model_file import Kind, ModelCard
from dynosim.training.encoder import WIDTH, Encoder, heading_frames, perceptron, step_velocities

_ROLLOUT_STRIDE = 0.4  # seconds predicted before attention is recomputed
_ROLLOUT_NOISE = 0.25  # m/s, for each unit of noise
_KNOTS = 5  # per axis, that describe a path in flow matching
_FLOW_STEPS = 3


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
        self.head = nn.Sequential(nn.SiLU(), nn.Linear(WIDTH, 2 * self.stride + 2))
        for weights in self.head.parameters():  # training starts from constant velocity
            nn.init.zeros_(weights)

    def forward(
        self,
        history: Tensor,
        known: Tensor,
        traits: Tensor,
        edges: Tensor,
        offsets: Tensor,
        around: Tensor,
        noise: Tensor,
    ) -> tuple[Tensor, Tensor]:
        dt = self.card.dt
        velocities, valid = step_velocities(history, known, dt)
        frames, moved = heading_frames(velocities, dt), torch.zeros_like(history[:, :1])
        pieces, attentions = [], []
        for piece in range(self.card.noise_size // 2):
            apart = offsets + moved[:, 0].index_select(0, edges[0]) - moved[:, 0].index_select(0, edges[1])
            nodes, attention = self.encoder(velocities, valid, traits, frames, edges, apart, around)
            output = self.head(nodes).reshape(-1, self.stride + 1, 2) @ frames.mT
            predicted = velocities[:, -1:] + output[:, 1:] + _ROLLOUT_NOISE * noise[:, :, 2 * piece : 2 * piece + 2]
            # The first output corrects the estimate of the present position.
            pieces.append(moved + traits[:, None, 1:2] * output[:, :1] + predicted.cumsum(dim=1) * dt)
            attentions.append(attention)
            moved = pieces[-1][:, -1:]
            velocities = torch.cat([velocities, predicted], dim=1)[:, self.stride :]
            valid = torch.cat([valid, torch.ones_like(predicted[..., 0])], dim=1)[:, self.stride :]
        return torch.cat(pieces, dim=1)[:, None, : self.card.horizon], attentions[0]

    def loss(self, inputs: tuple[Tensor, ...], future: Tensor, weights: Tensor) -> Tensor:
        """`weights` (N, H) is 0 where the future is unknown."""
        predicted = self(*inputs, future.new_zeros(len(future), 1, self.card.noise_size))[0][:, 0]
        return _path_loss(predicted, future, weights)


class FlowNetwork(nn.Module):
    """`gat-fm`: a mean path, a scale for its errors, and a flow that shapes noise into those errors.

    The flow follows x(t) = cos(πt/2) noise + sin(πt/2) data. Its velocity is zero where the data are
    standard normal already, so a few steps lose none of the spread, as they would on a straight path.
    """

    knots_to_path: Tensor
    path_to_knots: Tensor

    def __init__(self, card: ModelCard) -> None:
        super().__init__()
        self.card = card
        size = card.noise_size
        self.encoder = Encoder(card, social_layers=2)
        self.mean = perceptron(WIDTH, WIDTH, 2 * card.horizon)
        self.log_scale = perceptron(WIDTH, WIDTH, size)
        self.condition = nn.Linear(WIDTH, WIDTH)
        self.state = nn.Linear(size + 1, WIDTH)
        self.field = nn.Sequential(nn.SiLU(), perceptron(WIDTH, WIDTH, size))
        basis = _path_basis(card.horizon, size // 2, card.dt)
        self.register_buffer("knots_to_path", basis)
        self.register_buffer("path_to_knots", torch.linalg.pinv(basis))

    def forward(
        self,
        history: Tensor,
        known: Tensor,
        traits: Tensor,
        edges: Tensor,
        offsets: Tensor,
        around: Tensor,
        noise: Tensor,
    ) -> tuple[Tensor, Tensor]:
        nodes, mean, frames, attention = self._encode(history, known, traits, edges, offsets, around)
        condition, state = self.condition(nodes)[:, None], noise
        for step in range(_FLOW_STEPS):
            state = (
                state
                + self._velocity(state, state.new_full((1, 1, 1), (step + 0.5) / _FLOW_STEPS), condition) / _FLOW_STEPS
            )
        # One product per person from knots to paths: ONNX is slow to broadcast over a last axis of two.
        identity = torch.eye(2, dtype=state.dtype, device=state.device)
        unturned = torch.einsum("hk,ab->akhb", self.knots_to_path, identity).reshape(-1, 2)
        to_paths = (unturned @ frames.mT).reshape(-1, self.card.noise_size, 2 * self.card.horizon)
        paths = mean.flatten(1)[:, None] + (state * self._scale(nodes)[:, None]) @ to_paths
        return paths.unflatten(2, (-1, 2)), attention

    def loss(self, inputs: tuple[Tensor, ...], future: Tensor, weights: Tensor) -> Tensor:
        nodes, mean, frames, _ = self._encode(*inputs)
        whole = weights[:, -1] / weights[:, -1].sum().clamp(min=1e-6)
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
        return _path_loss(mean, future, weights) + (whole * (0.3 * scale_loss + 0.1 * flow_loss)).sum()

    def _encode(
        self, history: Tensor, known: Tensor, traits: Tensor, edges: Tensor, offsets: Tensor, around: Tensor
    ) -> tuple[Tensor, ...]:
        dt = self.card.dt
        velocities, valid = step_velocities(history, known, dt)
        frames = heading_frames(velocities, dt)
        nodes, attention = self.encoder(velocities, valid, traits, frames, edges, offsets, around)
        predicted = velocities[:, -1:] + self.mean(nodes).reshape(-1, self.card.horizon, 2) @ frames.mT
        return nodes, predicted.cumsum(dim=1) * dt, frames, attention

    def _scale(self, nodes: Tensor) -> Tensor:
        return torch.exp((self.log_scale(nodes) - 1).clamp(max=3.0)) + 0.01

    def _velocity(self, state: Tensor, time: Tensor, condition: Tensor) -> Tensor:
        # The same as one layer over state and time, but what all samples share is added up only once.
        shared = condition + self.state.bias + (4 * time - 2) * self.state.weight[:, -1]
        return self.field(state @ self.state.weight[:, :-1].T + shared)


def _path_basis(horizon: int, knots: int, dt: float) -> Tensor:
    """(H, knots): the main ways in which a path strays when its start is unsure and its velocity wanders."""
    t = dt * torch.arange(1, horizon + 1, dtype=torch.float64)
    early, late = torch.minimum(t[:, None], t), torch.maximum(t[:, None], t)
    variances, shapes = torch.linalg.eigh(0.02 + 0.2 * early * late + early**2 * (3 * late - early) / 6)
    return (shapes * variances.clamp(min=0).sqrt())[:, -knots:].float().contiguous()


def _path_loss(predicted: Tensor, future: Tensor, weights: Tensor) -> Tensor:
    """Squared for errors under half a metre or so, and linear beyond."""
    errors = ((predicted - future).square().sum(dim=2) + 0.25).sqrt() - 0.5
    return 3 * (errors * weights).sum() / weights.sum().clamp(min=1e-6)
