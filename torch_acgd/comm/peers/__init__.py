"""The peers with which a rank exchanges a round of local steps: here a fixed process group. See also `replicas`."""
