"""Text to ids and back: pre-tokenizer, vocabulary, automaton, Viterbi, tokenizer.json."""
