# The paper's second ablation: the score alone, with no multi-word candidates and no seed filter.
partial_characters: any
phrases: none
