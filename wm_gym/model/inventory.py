"""A stock that is ordered in lots, and sold to a random demand."""

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym.model.mdp import check_size
from wm_gym.model.named import NamedPlant


class Inventory(NamedPlant):
    """The state is the stock. An order is cut to what fits and delivered, and then demand comes.

    Demand that is not met is lost. The cost is the expected one, and a profit is negative.

    Args:
        capacity: the largest stock.
        lot, max_lots: action `a` orders `a * lot` units, up to `max_lots` lots.
        demand: the mean of a step's Poisson demand.
        order_cost: for an order of which anything is delivered.
        unit_cost: for a unit delivered.
        holding_cost: for a unit left over.
        price: of a unit sold.
        start_stock: the first stock.
    """

    name, quantity = "inventory", "stock"

    def __init__(
        self,
        capacity: int = 35,
        lot: int = 5,
        max_lots: int = 3,
        demand: float = 6.0,
        order_cost: float = 3.0,
        unit_cost: float = 2.0,
        holding_cost: float = 0.2,
        price: float = 4.0,
        start_stock: int = 0,
    ) -> None:
        self.capacity = check.integer("capacity", capacity, 1)
        self.lot = check.integer("lot", lot, 1, 10**6)
        self.max_lots = check.integer("max_lots", max_lots, 1)
        self.demand = check.number("demand", demand, 1e-6, 1e6)
        self.order_cost = check.number("order_cost", order_cost)
        self.unit_cost = check.number("unit_cost", unit_cost)
        self.holding_cost = check.number("holding_cost", holding_cost)
        self.price = check.number("price", price)
        self.start_stock = check.integer("start_stock", start_stock, 0, self.capacity)

        check_size(self.capacity + 1, self.max_lots + 1)
        stocks, orders = np.arange(self.capacity + 1), self.lot * np.arange(self.max_lots + 1)
        sold = stocks[:, None] - stocks  # [on the shelf, left over]
        logs = scipy.special.xlogy(sold, demand) - demand - scipy.special.gammaln(abs(sold) + 1)
        selling = np.exp(np.where(sold >= 0, logs, -np.inf))
        selling[:, 0] = np.append(1.0, scipy.special.pdtrc(stocks[:-1], demand))  # all is sold
        shelf = np.minimum(stocks[:, None] + orders, self.capacity)
        delivered, left = shelf - stocks[:, None], (selling @ stocks)[shelf]
        cost = order_cost * (delivered > 0) + unit_cost * delivered
        super().__init__(
            selling[shelf], cost + holding_cost * left - price * (shelf - left), self.start_stock
        )
        self.state_info, self.action_names = {"stock": stocks}, [f"order {n}" for n in orders]
