"""The losses of the channel model on its own."""

import torch
from torch import Tensor

from uura_torch.forecasting.channel_model import ChannelModel
from uura_torch.forecasting.forecast import Forecast
from uura_torch.layers.state import map_tensors
from uura_torch.model.codebook import abs2
from uura_torch.training.snapshots import Sequences

_RIVALS = 2
# A rival's lead, in nats, counts logarithmically beyond this, so that hopeless cases do not rule.
_SOFT_LIMIT = 5.0


def _forecasts(model: ChannelModel, data: Sequences) -> tuple[Forecast, Forecast]:
    """One-sided forecasts ``[L - 1, 2K, M]``, forwards and backwards, and two-sided ones."""
    num_slots, count, _ = data.measured.shape
    both = [torch.cat([x, x.flip(0)], 1) for x in (data.measured, data.noise, data.trust)]
    memory, memories = model.start(both[0][0]), []
    for snapshot in zip(*(x[:-1] for x in both), strict=True):
        memory = model(memory, *snapshot)
        memories.append(memory)
    one_sided = map_tensors(lambda *fields: torch.stack(fields), *map(model.predict, memories))
    past = map_tensors(lambda *fields: torch.cat([x[:count] for x in fields]), *memories[:-1])
    future = map_tensors(lambda *fields: torch.cat([x[count:] for x in fields]), *memories[-2::-1])
    two_sided = map_tensors(
        lambda x: x.unflatten(0, (num_slots - 2, count)), model.predict(past, future)
    )
    return one_sided, two_sided


def _terms(
    forecast: Forecast, beams: Tensor, noise: Tensor, known: Tensor
) -> tuple[Tensor, Tensor]:
    """Nats per beam against a white model of the true power, and the assignment's cross-entropy."""
    forecast = map_tensors(lambda x: x[known], forecast)
    own, power = beams[known], abs2(beams)
    density = forecast.log_density(own, noise[known][:, None])
    surprise = -density / beams.shape[-1] - power[known].mean(-1).log() - 1
    # The rivals are the users whose spectra are most alike, brought to about the same power.
    with torch.no_grad():
        shapes = torch.nn.functional.normalize(power.mean(0), dim=-1)
        likeness = (shapes @ shapes.T).fill_diagonal_(-1)
        rivals = likeness.topk(min(_RIVALS, len(shapes) - 1)).indices
        level = power.mean((0, 2))
        scale = (level[:, None] / level[rivals]).sqrt()
        # Scaling a rival up would scale its noise too.
        others = (beams[:, rivals] * scale.clamp(max=1.5)[..., None])[known]
    lead = forecast.unsqueeze().log_density(others, noise[known][:, None, None]) - density[:, None]
    lead = lead + beams.shape[-1] * (abs2(others).mean(-1) / power[known].mean(-1, True)).log()
    entropy = torch.nn.functional.softplus(lead.logsumexp(-1))
    return surprise.mean(), _SOFT_LIMIT * (entropy / _SOFT_LIMIT).log1p().mean()


def channel_losses(model: ChannelModel, data: Sequences) -> dict[str, Tensor]:
    """The ``likelihood`` of each snapshot given the others, and the ``assignment``'s entropy."""
    one_sided, two_sided = _forecasts(model, data)
    count = data.clean.shape[1]
    clean, noise, trust = (
        torch.cat([x, x.flip(0)], 1) for x in (data.clean, data.clean_noise, data.trust)
    )
    seen = trust.cumsum(0) > 0
    either = seen[:-2, :count] | seen[:-2, count:].flip(0)
    halves = [
        _terms(
            map_tensors(lambda x, half=half: x[:, half], one_sided),
            clean[1:, half],
            noise[1:, half],
            seen[:-1, half],
        )
        for half in (slice(count), slice(count, None))
    ]
    inner = _terms(two_sided, data.clean[1:-1], data.clean_noise[1:-1], either)
    likelihood, assignment = ((a + b) / 4 + c / 2 for a, b, c in zip(*halves, inner, strict=True))
    return {"likelihood": likelihood, "assignment": assignment}
