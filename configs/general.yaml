# The default recipe, which sets no key. docs/configuration.md lists the values.
