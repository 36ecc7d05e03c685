"""What compression saved, and how large its error is."""
