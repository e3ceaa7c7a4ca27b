# 50 users at 10 dB, count unknown, as the fading goes from independent to static.
version: 1
sweep:
  rho: [0, 0.5, 0.6, 0.7, 0.9, 1]
decoders: [tracking]
max_frames: 200
target_errors: 500
