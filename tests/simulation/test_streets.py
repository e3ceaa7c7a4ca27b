import pytest
import torch


@pytest.mark.parametrize("array", [{"panel": "4x4x2"}, {"num_antennas": 32}], ids=str)
def test_street_users_have_one_direction_each_and_share_a_few(draw, array):
    own, together = [], []
    for index in range(4):
        frame = draw(index, channel="streets", speed_kmh=30, grid="12x2", **array)
        rows = frame.channels.flatten(0, 1).transpose(0, 1)
        covariances = rows.mH @ rows / rows[0].numel()
        assert torch.allclose(
            covariances.diagonal(dim1=1, dim2=2).real.sum(1), torch.ones(50).double()
        )
        own.append(torch.linalg.eigvalsh(covariances)[:, -1])
        together.append(torch.linalg.eigvalsh(covariances.mean(0))[-10:].sum())
    assert torch.cat(own).median() > 0.98 and torch.cat(own).min() < 0.95
    assert torch.stack(together).mean() > 0.93
