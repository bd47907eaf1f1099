"""Methods that go around any other method."""
