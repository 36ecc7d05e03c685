"""Peers that die, leave and join. They meet at torchft's Lighthouse, and seal all that they send each other."""
