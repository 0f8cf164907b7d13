"""The ways to install idnc-net, each tried outside the checkout. See tools/check_install.py."""
