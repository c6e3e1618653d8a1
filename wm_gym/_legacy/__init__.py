"""What keeps the pickles and specs of earlier releases working. Nothing new should import it."""
