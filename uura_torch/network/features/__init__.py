"""What the link is told of each node and of each pair of nodes, by name.

``node_features``, ``pair_features`` and ``evidence`` hold one small function for each feature, and
``catalogue`` lists them. They read a ``Sides`` or a ``PairView``, which work out what they are
asked for and no more. All features are ratios, so they hold for any gain, array and grid.
"""
