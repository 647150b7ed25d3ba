"""Discounts, shipping and tax."""

BULK_TIERS = [(50, 15), (10, 5)]  # from this quantity on, this many percent off
COUPONS = {"WELCOME": 500, "SPRING": 1000}
FREE_SHIPPING_FROM = 5000
TAX_PERCENT = {"DE": 19, "FR": 20, "US": 0}


def percent_of(amount, percent):
    return (amount * percent + 50) // 100


def bulk_discount(unit_price, quantity):
    for minimum, percent in BULK_TIERS:
        if quantity > minimum:
            return percent_of(unit_price * quantity, percent)
    return 0


def coupon_value(code, subtotal):
    if code not in COUPONS:
        raise ValueError(f"unknown coupon {code}")
    return min(COUPONS[code], subtotal)


def shipping(subtotal):
    if subtotal == 0 or subtotal >= FREE_SHIPPING_FROM:
        return 0
    return 490


def tax(amount, country):
    return percent_of(amount, TAX_PERCENT[country])
