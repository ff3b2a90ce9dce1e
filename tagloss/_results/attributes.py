"""Attributes that are refused without tripping ``inspect``, tab completion or R's printing."""

from __future__ import annotations

from tagloss._errors import NotOffered, TagLossError


def attribute_or_refusal(owner: object, name: str) -> object:
    """Be ``__getattribute__``, and make a public property's refusal an AttributeError too.

    Tools that list an object's members read every property, and pass over only that error.
    """
    try:
        return object.__getattribute__(owner, name)
    except TagLossError as error:
        if name.startswith("_") or isinstance(error, NotOffered):
            raise
        raise NotOffered(str(error)) from error
