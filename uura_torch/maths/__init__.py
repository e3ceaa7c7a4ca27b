"""Pure tensor functions: the likelihood, its linear algebra and the geometry of covariances."""
