"""``tracking`` and ``learned``: the ``Receiver``, with a back end for heavy static loads."""
