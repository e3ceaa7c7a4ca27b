"""The yardstick: ML coordinate descent in plain NumPy, as the field usually runs it."""

import numpy as np
from numpy.typing import NDArray


def numpy_coordinate_descent(
    y: NDArray[np.complex128], matrix: NDArray[np.complex128], noise_var: float, passes: int = 10
) -> NDArray[np.float64]:
    """γ for one sub-slot ``y [n0, M]`` and the dense codebook ``matrix [n0, 2^J]``.

    It is written to be quick: codewords are contiguous, b comes from the M samples and not from
    the n0 x n0 sample covariance, and a zero step skips the rank-1 update.
    """
    words = np.ascontiguousarray(matrix.T)
    samples = np.ascontiguousarray(y.conj().T) / np.sqrt(y.shape[1])
    inverse = np.eye(len(y), dtype=np.complex128) / noise_var
    gamma = [0.0] * len(words)
    shuffler = np.random.default_rng(0)
    for _ in range(passes):
        for index in shuffler.permutation(len(words)).tolist():
            word = words[index]
            filtered = inverse.dot(word)
            seen = samples.dot(filtered)
            expected, measured = (
                float(np.vdot(word, filtered).real),
                float(np.vdot(seen, seen).real),
            )
            step = max((measured - expected) / expected**2, -gamma[index])
            if step != 0:
                gamma[index] += step
                inverse -= (filtered * (step / (1 + step * expected)))[:, None] * filtered.conj()
    return np.array(gamma)
