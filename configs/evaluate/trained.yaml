# What `uura train` fills in to evaluate its result: set `scenario` and `decoders`.
version: 2
decoders: [tracking, learned]
with_paper: false
with_genie: false
max_frames: 20
target_errors: null
