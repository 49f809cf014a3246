"""Griffe extensions that adjust what the reference reads from the source."""

import re

import griffe


class Sections(griffe.Extension):
    """Only under "Examples" is `>>>` read as a prompt. Under "Example" it is a triple quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


class PublicFields(griffe.Extension):
    """A dataclass's private fields would otherwise appear in its signature."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        for name, member in list(cls.members.items()):
            if member.is_private and not member.is_alias and member.is_attribute:
                cls.del_member(name)
