"""Reading a file of channels: its variables, the meaning of their axes, and its paths."""

from uura_torch.support.moved import forwarding

# Drawing frames from such a file is the simulator's job. Its first home stays valid.
__getattr__ = forwarding(__name__, {"simulation.channel_file": ["ChannelFile", "read_channels"]})
