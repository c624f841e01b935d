"""Keys, random words, and noise that is added exactly to a compensated sum."""
