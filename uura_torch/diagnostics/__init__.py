"""The cause of every warning about a signal, for ``decode``, ``Stream`` and ``listen`` alike."""
