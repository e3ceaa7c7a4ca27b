"""From an endless stream of samples to sub-slots: watching the air, locking on, and following."""
