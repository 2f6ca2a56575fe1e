//! A host that serves every workspace, with a pipeline for each.
//!
//! ```sh
//! cargo run -- demo --keep                          # prints a broker address and a URL
//! cargo run --example workspace_host -- BROKER mdx-notification
//! cargo run -- workspace create north --server URL
//! cargo run -- set --server URL --workspace north objectConfidenceThreshold=0.9
//! cargo run -- workspace delete north --server URL
//! ```

use std::{
    collections::HashMap,
    error::Error,
    sync::{Arc, Mutex},
};

use mdx_config::{
    AppConfig, Catalog, ConfigListener, Filter, HandlerGuard, KafkaSettings, ListenerSettings,
    Workspaces, keys,
};

/// Stands for whatever the application runs for one site.
struct Pipeline {
    workspace: String,
    _handler: HandlerGuard,
}

impl Pipeline {
    fn start(workspace: &str, config: &AppConfig) -> Self {
        println!("{workspace}: pipeline started");
        let name = workspace.to_owned();
        let handler = config.on_change(
            Filter::key(&keys::OBJECT_CONFIDENCE_THRESHOLD),
            move |now, _| {
                println!(
                    "{name}: confidence threshold is {}",
                    now.get(&keys::OBJECT_CONFIDENCE_THRESHOLD)
                );
            },
        );
        Self {
            workspace: workspace.into(),
            _handler: handler,
        }
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        println!("{}: pipeline stopped", self.workspace);
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [brokers, topic] = &arguments[..] else {
        return Err("usage: workspace_host BROKERS TOPIC".into());
    };

    let pipelines = Arc::new(Mutex::new(HashMap::new()));
    let running = pipelines.clone();
    let workspaces = Workspaces::new(&AppConfig::new(Catalog::behavior_analytics()))
        .on_open(move |name, config| {
            drop(
                pipelines
                    .lock()
                    .unwrap()
                    .insert(name.to_owned(), Pipeline::start(name, config)),
            );
        })
        .on_close(move |name, _| drop(running.lock().unwrap().remove(name)));

    // A worker process would call `ConfigFileMonitor::start_all(&workspaces, &dir)` instead.
    let dir = std::env::var_os("CONFIG_DIR")
        .map_or_else(|| std::env::temp_dir().join("workspace-host"), Into::into);
    let listener = ConfigListener::start_all(
        &workspaces,
        ListenerSettings::new(KafkaSettings::new(brokers).topic(topic)).dir(dir),
    )?;
    listener.wait_ready()?;
    println!("serving {:?}", workspaces.names());
    loop {
        std::thread::park();
    }
}
