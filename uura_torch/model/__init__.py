"""What is sent: messages, codebooks, frame formats, resource grids and waveforms."""
