"""The engine that runs contenders over points and frames, in parallel and resumably."""
