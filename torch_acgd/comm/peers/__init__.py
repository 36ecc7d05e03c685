"""Replicas that die, leave and join. torchft has the Lighthouse, the process groups and the transfer of a state."""
