"""A catalogue of ready models, installed as ``mtis.models``."""

from .bhz import bhz
from .chain import chain
from .cubic import cubic
from .graphene import graphene
from .square import square
from .weyl import weyl

__all__ = ['bhz', 'chain', 'cubic', 'graphene', 'square', 'weyl']
