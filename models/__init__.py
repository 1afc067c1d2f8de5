"""Plants. Import the public names from `sdre`."""
