# The paper's recipe, scored by the likelihood term alone. It shows what the entropy term buys.
config: paper
score: likelihood
