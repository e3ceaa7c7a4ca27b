# What a channel model's scores add to the receiver, on UMa at 120 km/h with equal gains.
version: 2
scenario: {channel: uma, speed_kmh: 120}
decoders:
  - {name: tracking, label: fixed model}
  - {name: learned, label: first stage, options: {checkpoint: channel_model_first_stage}}
  - {name: learned, label: first stage with layers, options: {checkpoint: channel_model_first_stage, detector: unrolled}}
  - {name: learned, label: both stages, options: {checkpoint: learned}}
  - {name: learned, label: both stages with layers, options: {checkpoint: learned, detector: unrolled}}
with_paper: false  # it loses every message here
with_genie: false
max_frames: 20
target_errors: null
