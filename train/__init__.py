"""Training from a checkout: ``python -m train``, the checkpoint recipes and the ablations."""
