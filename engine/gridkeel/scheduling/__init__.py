"""Storage and prices: a plan over a look-ahead window, of which only the first step is applied."""
