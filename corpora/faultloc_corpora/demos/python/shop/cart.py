"""The cart."""

from . import pricing


class Cart:
    def __init__(self, country="US"):
        self.country = country
        self.items = {}
        self.coupon = None

    def add(self, name, unit_price, quantity=1):
        if quantity < 1:
            raise ValueError("quantity must be at least 1")
        _, held = self.items.get(name, (unit_price, 0))
        self.items[name] = (unit_price, held + quantity)

    def remove(self, name):
        del self.items[name]

    def subtotal(self):
        total = 0
        for unit_price, quantity in self.items.values():
            total += unit_price * quantity - pricing.bulk_discount(unit_price, quantity)
        return total

    def total(self):
        amount = self.subtotal()
        if self.coupon:
            amount -= pricing.coupon_value(self.coupon, amount)
        return amount + pricing.tax(amount, self.country) + pricing.shipping(amount)
