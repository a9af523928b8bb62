"""Matrix completion: checked input → observed entries → problem → solver → model."""
