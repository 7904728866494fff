"""HD maps to training examples."""
