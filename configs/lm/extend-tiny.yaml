# A few steps on a CPU, to see the whole command run. They do not win the quality back.
add: 100
steps: 8
sequence_length: 64
log_every: 2
validation_sequences: 4
