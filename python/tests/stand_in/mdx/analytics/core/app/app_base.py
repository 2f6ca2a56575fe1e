from mdx.analytics.core.transform.config.config_applier import ConfigApplier
from mdx.analytics.core.transform.config.config_monitor import ConfigFileMonitor


class BaseApp:
    """Made once in the main process, and once in each worker."""

    num_workers = 1

    def __init__(self, config):
        self.config = config
        self._config_monitor = ConfigFileMonitor(ConfigApplier(config))
        self._config_monitor.start_listen()

    def read(self, group_id_suffix):
        """A batch of messages, which may be empty."""
        raise NotImplementedError

    def process(self, messages, batch_stats):
        raise NotImplementedError

    def close(self):
        if self._config_monitor:
            self._config_monitor.close()
