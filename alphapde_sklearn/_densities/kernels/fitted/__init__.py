"""How fitted kernels are placed: by EM and a climb, from several starts."""
