import pytest
from shop import pricing
from shop.cart import Cart


def test_empty_cart_costs_nothing():
    assert Cart().total() == 0


def test_one_item_pays_shipping():
    cart = Cart()
    cart.add("mug", 900)
    assert cart.total() == 1390


def test_quantity_must_be_positive():
    with pytest.raises(ValueError):
        Cart().add("mug", 900, 0)


def test_removed_item_is_not_charged():
    cart = Cart()
    cart.add("mug", 900)
    cart.remove("mug")
    assert cart.total() == 0


def test_unknown_coupon_is_refused():
    cart = Cart()
    cart.coupon = "FREE"
    with pytest.raises(ValueError):
        cart.total()


def test_coupon_never_pays_out():
    assert pricing.coupon_value("SPRING", 300) == 300


@pytest.mark.parametrize(("subtotal", "cost"), [(0, 0), (4999, 490), (5000, 0)])
def test_shipping(subtotal, cost):
    assert pricing.shipping(subtotal) == cost


@pytest.mark.parametrize(("country", "due"), [("DE", 190), ("FR", 200), ("US", 0)])
def test_tax(country, due):
    assert pricing.tax(1000, country) == due


def test_bulk_discount_starts_at_ten():
    cart = Cart()
    cart.add("pen", 200, 10)
    assert cart.subtotal() == 1900


def test_bulk_discount_on_fifty():
    cart = Cart()
    cart.add("pen", 200, 50)
    assert cart.total() == 8500
