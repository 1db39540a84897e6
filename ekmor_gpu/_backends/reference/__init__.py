"""The `scipy` back end. Its stack of block mode serves the others too."""
