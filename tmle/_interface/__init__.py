"""The classes with which an estimand is defined."""
