"""The searches for the gains of an observer and of a tube. No proof rests on how they are chosen."""
