"""The search by words: the ids of the search by characters, sooner for text whose words recur.

A *word* runs from a space, or the start of a chunk, to the next space. A *phrase* is a token of several
words, and those are its *parts*. The last part may be a *tail*: the mere start of a word of the text, as
" the" is in " of theory". docs/architecture.md explains the method.
"""
