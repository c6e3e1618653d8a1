"""What keeps the models and specs of earlier releases working. Nothing new should import it."""
