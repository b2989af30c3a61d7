"""Systems, and the verbs that build one from another."""
