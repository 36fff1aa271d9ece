"""A released path of taumpi.TauLikelihood, which reads products and so lives above the numerical packages."""

from taumpi.old_names import keep_old_names

keep_old_names(__name__)
