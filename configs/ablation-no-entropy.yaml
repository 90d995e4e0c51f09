# The default recipe, scored by the likelihood term alone. It shows what the entropy term buys.
score: likelihood
