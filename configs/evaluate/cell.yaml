# The paper's headline setting, in both readings of its text.
version: 1
sweep:
  power: [cell, equal]
decoders: [paper]
max_frames: 100
target_errors: null
