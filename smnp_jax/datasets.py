"""Example data.

ketchup     4,956 purchases of 4 brands. Kim, Blattberg and Rossi (1995), through the R package
            Ecdat. It needs the extra `data`. `panel=True` adds its 1,956 households.
detergent   2,657 purchases of 6 brands, with prices in dollars an ounce. Chintagunta and Prasad
            (1998), through the R package MNP. It is downloaded once, or read from `path`.
simulated   2,000 choices among 3 brands with skewed utilities. It needs nothing installed.
"""

from smnp_jax.data.examples import load

__all__ = ["load"]
