//! A real Prometheus, and the one page that it scrapes.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    process::Command,
    sync::{Arc, Mutex},
};

use super::{Process, Site, Value, eventually, free_port, json, provided};

/// A test that uses it is ignored as "needs Prometheus".
pub struct Prometheus {
    pub url: String,
    page: Arc<Mutex<String>>,
    command: Command,
    process: Option<Process>,
}

impl Prometheus {
    /// Returns once it has scraped the page.
    pub fn start(site: &Site, page: &str) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let job = json!({
            "job_name": "site",
            "scrape_interval": "200ms",
            "static_configs": [{"targets": [socket.local_addr().unwrap().to_string()]}],
        });
        let config = site.write(
            "prometheus.yml",
            json!({"scrape_configs": [job]}).to_string(),
        );
        let address = format!("127.0.0.1:{}", free_port());
        let mut command = Command::new(provided("MDX_TEST_PROMETHEUS"));
        command
            .arg("--config.file")
            .arg(config)
            .arg("--storage.tsdb.path")
            .arg(site.path("prometheus"))
            .args(["--web.listen-address", &address]);
        let mut prometheus = Self {
            url: format!("http://{address}"),
            page: Arc::default(),
            command,
            process: None,
        };
        let shared = Arc::downgrade(&prometheus.page);
        std::thread::spawn(move || {
            for mut connection in socket.incoming().flatten() {
                let Some(page) = shared.upgrade() else { return };
                let head = BufReader::new(&connection).lines().map_while(Result::ok);
                head.take_while(|line| !line.is_empty()).count();
                let page = page.lock().unwrap().clone();
                let _ = write!(
                    connection,
                    "HTTP/1.1 200 OK\r\ncontent-type: text/plain; version=0.0.4\r\nconnection: close\r\n\
                     content-length: {}\r\n\r\n{page}",
                    page.len()
                );
            }
        });
        prometheus.start_again();
        prometheus.show(page);
        prometheus
    }

    pub fn start_again(&mut self) {
        self.process = Some(Process::start(&mut self.command));
    }

    pub fn stop(&mut self) {
        self.process.take().unwrap().terminate();
    }

    /// Returns once it has scraped this page in place of the last.
    pub fn show(&self, page: &str) {
        let number = fastrand::u32(..1_000_000).to_string();
        *self.page.lock().unwrap() = format!("{page}\npage_number {number}\n");
        let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        eventually(
            || format!("a scrape: {}", self.process.as_ref().unwrap().logs()),
            || {
                let url = format!("{}/api/v1/query?query=page_number", self.url);
                let text = agent
                    .get(url)
                    .call()
                    .ok()?
                    .body_mut()
                    .read_to_string()
                    .ok()?;
                let answer: Value = serde_json::from_str(&text).ok()?;
                (answer["data"]["result"][0]["value"][1] == number).then_some(())
            },
        );
    }
}
