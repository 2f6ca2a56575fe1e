//! What readers make of the records of a leader that has been replaced.

use crate::harness::*;

fn upsert_in_term(peer: &Peer, term: &str, name: &str, value: u32) {
    let reference = format!("video-analytics-api-{value}");
    let headers = [
        ("event.type", "upsert"),
        ("reference-id", &*reference),
        ("mdx.term", term),
    ];
    let body = json!({"status": "success", "config": app(name, value), "error": null}).to_string();
    peer.send_raw(
        Some(CONFIG_KEY.as_bytes()),
        &headers.map(|(name, value)| (name, Some(value.as_bytes()))),
        Some(body.as_bytes()),
    );
    peer.flush();
}

#[test]
fn an_update_from_an_earlier_term_is_ignored_also_after_a_restart_and_by_a_new_replica() {
    let site = Site::new();
    let (listener, worker, peer) = (site.listen("a"), site.watch("a"), site.peer());
    upsert_in_term(&peer, "state:7", KEY, 1);
    upsert_in_term(&peer, "state:8", KEY, 2);
    upsert_in_term(&peer, "state:7", KEY, 3);
    listener.says("after another had taken over");
    listener.terminate().succeeded();

    upsert_in_term(&peer, "state:7", KEY, 4);
    // The terms of a service that began anew are not compared with these.
    upsert_in_term(&peer, "other:1", OTHER, 5);
    let _listeners = [site.listen("a"), site.listen("b")];
    for worker in [&worker, &site.watch("b")] {
        worker.reads(OTHER, 5);
        assert_eq!(worker.history(KEY).last().unwrap(), "2");
    }
}
