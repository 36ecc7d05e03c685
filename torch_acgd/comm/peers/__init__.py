"""The peers with which a rank exchanges a round of local steps: a fixed process group, or replicas that come and go."""
