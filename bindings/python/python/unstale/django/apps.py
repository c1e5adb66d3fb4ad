"""What Django loads for `"unstale.django"` in `INSTALLED_APPS`."""

from django.apps import AppConfig

from ._hooks import install


class UnstaleConfig(AppConfig):
    name = "unstale.django"
    label = "unstale"

    def ready(self) -> None:
        install()
