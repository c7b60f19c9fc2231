"""How people use a room: the probabilities of Markovic et al. and Zhang et al."""
