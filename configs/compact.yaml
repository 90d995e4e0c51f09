# The fewest tokens. They cross the ends of sentences, which lm-eval and TRL take to be boundaries.
split_sentences: false
seeds: 3000000
shortcuts: false  # With so many seeds, the trials on samples give small languages too little weight.
