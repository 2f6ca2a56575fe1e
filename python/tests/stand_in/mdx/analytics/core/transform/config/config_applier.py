class ConfigApplier:
    def __init__(self, config):
        self._config = config

    def apply(self, app_items, sensor_entries):
        for item in app_items:
            self._config.set_app_config(item["name"], item["value"])
        for sensor in sensor_entries:
            for item in sensor["configs"]:
                self._config.set_sensor_config(item["name"], item["value"], sensor["id"])
        self._config.invalidate_caches()
