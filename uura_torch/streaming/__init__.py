"""The network on sub-slots as they arrive: the sliding window, settling, and cutting messages."""
