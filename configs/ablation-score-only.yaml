# The paper's second ablation: the score alone, with no multi-word candidates and no seed filter.
config: paper
partial_characters: any
phrases: none
