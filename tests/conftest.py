from hypothesis import Phase, settings

# Shrinking a failed example would fit thousands of panels.
settings.register_profile("no shrinking", phases=[Phase.explicit, Phase.generate])
settings.load_profile("no shrinking")


def pytest_collection_modifyitems(items):
    """The wheel's tests take longest, so they start first and the others run beside them."""
    items.sort(key=lambda item: item.path.name != "test_packaging.py")
