//! The service's long-lived threads.

use std::time::{Duration, Instant};

use crate::{
    kafka::{EmbeddedBroker, KafkaSettings},
    service::{ConfigService, ServiceSettings, http_client::agent_settings},
};

#[test]
fn the_death_of_a_long_lived_thread_stops_the_service_and_fails_its_probes() {
    let broker = EmbeddedBroker::start("topic").unwrap();
    let data = tempfile::tempdir().unwrap();
    let (name, value) = EmbeddedBroker::SHORT_FETCH;
    let kafka = KafkaSettings::new(broker.address())
        .topic("topic")
        .set(name, value);
    let settings = ServiceSettings::new(kafka, data.path()).http(([127, 0, 0, 1], 0).into());
    let mut service = ConfigService::start(settings).unwrap();
    let agent = ureq::Agent::from(agent_settings().build());
    let address = service.address();
    let status_of = |probe: &str| {
        let response = agent.get(format!("http://{address}/{probe}")).call();
        response.unwrap().status().as_u16()
    };
    assert_eq!(status_of("healthz"), 200);

    service.run_vital("mdx-test", || panic!("a fault")).unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while service.is_running() {
        assert!(Instant::now() < deadline, "it runs on");
        std::thread::yield_now();
    }
    assert_eq!(["healthz", "livez", "readyz"].map(status_of), [503; 3]);
}
