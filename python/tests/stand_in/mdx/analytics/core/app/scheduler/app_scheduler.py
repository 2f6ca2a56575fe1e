from mdx.analytics.core.app.app_base import BaseApp
from mdx.analytics.core.schema.config import AppConfig
from pydantic import BaseModel


class Task(BaseModel):
    app_class: type[BaseApp]
    config: AppConfig
    poller_name: str = "read"
    handler_name: str = "process"

    def _get_callable(self, name):
        return getattr(self._app, name)

    def __call__(self, must_stop):
        """The application is closed in good order also when it raises."""
        self._app = self.app_class(self.config)
        poll, handle = map(self._get_callable, (self.poller_name, self.handler_name))
        try:
            while not must_stop():
                if messages := poll(group_id_suffix="test"):
                    handle(messages, None)
        finally:
            self._app.close()
