//! What systemd, Compose and Kubernetes do to a process.

use crate::{
    access::{READER, WRITER, with_tokens},
    harness::*,
};

#[test]
fn a_listener_and_a_service_outlive_sighup() {
    let site = Site::new();
    let (service, listener, worker) = (site.serve(&[]), site.join("a", &[]), site.watch("a"));
    service.process.signal(Signal::HUP);
    listener.signal(Signal::HUP);
    service.run("set --wait behaviorMaxPoints=5").succeeded();
    worker.reads(KEY, 5);
    listener.terminate().succeeded();
    service.process.terminate().succeeded();
}

#[test]
fn sighup_reloads_the_tokens_unless_the_file_is_bad() {
    const NEW: &str = "a-new-token-0123456789";
    let site = Site::new();
    let mut service = with_tokens(&site, &[]);
    service.token = Some(READER);
    let follower = Process::start(&mut service.command(&["events", "--follow"]));
    follower.says("following");

    site.write(
        "tokens.json",
        json!([{"name": "new", "token": NEW, "access": "all"}]).to_string(),
    );
    service.process.signal(Signal::HUP);
    service
        .process
        .says(r#"tokens.json: entry 1 ('new'): "access" must be"#);
    assert_eq!(service.get("/v1/me")["name"], "rita");

    site.write(
        "tokens.json",
        json!([{"name": "new", "token": NEW, "access": "write"}]).to_string(),
    );
    service.process.signal(Signal::HUP);
    service.process.says("the tokens file has been read again");
    service.call("GET", "/v1/me").fails(401, "not known");
    follower.wait().exited(1, "this token is not known");
    service.token = Some(NEW);
    service.run("set behaviorMaxPoints=5").succeeded();
    let logs = service.process.logs();
    assert!(
        [NEW, READER, WRITER]
            .iter()
            .all(|token| !logs.contains(token))
    );
}

#[test]
fn deleting_a_workspace_warns_of_the_tokens_that_are_bound_to_its_name() {
    let site = Site::new();
    for name in ["__workspaces__", "north", "south"] {
        if site.broker.is_embedded() {
            site.broker
                .create_topic(&format!("{}.{name}", site.topic), 1);
        }
    }
    let service = with_tokens(&site, &[]);
    for name in ["north", "south"] {
        service.run(&format!("workspace create {name}")).succeeded();
    }
    service
        .run("workspace delete north")
        .exited(0, "bound to north (nora) will also open a later workspace");
    assert_eq!(service.run("workspace delete south").succeeded().stderr, "");
}

/// Every variable that any command's help names.
fn variables() -> Vec<String> {
    let mut names = Vec::new();
    for command in ["serve", "listen", "set", "watch"] {
        let help = finish(&mut cli(&[command, "--help"]), b"")
            .succeeded()
            .stdout;
        let words = help.split(|c: char| !c.is_ascii_uppercase() && c != '_');
        names.extend(
            words
                .filter(|word| word.starts_with("MDX_CONFIG_"))
                .map(String::from),
        );
    }
    assert!(names.contains(&"MDX_CONFIG_WORKSPACE".into()));
    names.extend(words(
        "CONFIG_DIR MDX_CONFIG_KAFKA_SECURITY_PROTOCOL MDX_CONFIG_STOP_WITH_STDIN",
    ));
    names
}

#[test]
fn an_empty_variable_is_not_set() {
    let site = Site::new();
    let variables = variables();
    let blank = |line: &str| {
        let mut command = site.command(&[]);
        command
            .args(words(line))
            .envs(variables.iter().map(|name| (name, "")));
        command
    };
    let kafka = format!("--brokers {} --topic {}", site.broker.address, site.topic);
    let service = Process::start(&mut blank(&format!(
        "serve --data data --http 127.0.0.1:0 {kafka}"
    )));
    let url = service.prints("ready").replace("ready ", "");
    let _listener = Process::start(&mut blank(&format!(
        "listen --config baseline.json --dir a {kafka}"
    )))
    .ready();
    let worker = Process::start(&mut blank("watch --json --dir a")).started();
    finish(&mut blank(&format!("set --server {url} {KEY}=5")), b"").succeeded();
    worker.reads(KEY, 5);
    // This flag excludes a workspace.
    let all = "listen --config baseline.json --dir b --all-workspaces --bootstrap-timeout 0s";
    Process::start(&mut blank(&format!("{all} {kafka}"))).ready();
    finish(&mut blank("serve"), b"").exited(2, "--data");
}

#[test]
fn what_kubernetes_injects_is_ignored_and_any_other_refusal_names_its_variable() {
    let site = Site::new();
    let listen = || {
        let mut command = site.command(&[]);
        command.args(words(
            "listen --config baseline.json --dir a --bootstrap-timeout 0s",
        ));
        command
    };
    let mut command = listen();
    for service in ["MDX_CONFIG_KAFKA", "MDX_CONFIG_KAFKA_BOOTSTRAP"] {
        for (name, value) in [
            ("SERVICE_HOST", "127.0.0.1"),
            ("SERVICE_PORT", "9092"),
            ("SERVICE_PORT_TCP_CLIENTS", "9092"),
            ("PORT", "tcp://127.0.0.1:9092"),
            ("PORT_9092_TCP", "tcp://127.0.0.1:9092"),
            ("PORT_9092_TCP_PROTO", "tcp"),
            ("PORT_9092_TCP_PORT", "9092"),
            ("PORT_9092_TCP_ADDR", "127.0.0.1"),
        ] {
            command.env(format!("{service}_{name}"), value);
        }
    }
    Process::start(&mut command).ready().terminate().succeeded();

    for (name, value) in [
        ("MDX_CONFIG_KAFKA_PORT", "9092"),
        ("MDX_CONFIG_KAFKA_SASL_PASWORD", SECRET),
        ("MDX_CONFIG_KAFKA_LINGER_MS", "soon"),
        ("MDX_CONFIG_KAFKA_REQUEST_REQUIRED_ACKS", "0"),
        ("MDX_CONFIG_LOG", "json"),
        ("MDX_CONFIG_WORKSPACE", "North!"),
        ("MDX_CONFIG_TOPIC", "a b"),
        ("MDX_CONFIG_CATALOG", "missing.json"),
    ] {
        let refused = finish(listen().env(name, value), b"").exited(2, name);
        assert!(!refused.stderr.contains(SECRET));
    }
}

#[test]
fn a_variable_is_named_also_where_its_value_fails_only_in_use() {
    let site = Site::embedded();
    let listen = "listen --config baseline.json";
    let serve = "serve --http 127.0.0.1:0";
    let refusals = [
        ("CONFIG_DIR", "baseline.json/a", listen.to_owned(), 1),
        ("MDX_CONFIG_DATA", "baseline.json/a", serve.to_owned(), 1),
        ("MDX_CONFIG_TOKENS", SECRET, format!("{serve} --data a"), 2),
        (
            "MDX_CONFIG_KAFKA_SASL_MECHANISM",
            "unheard-of",
            format!("{listen} --dir a -X security.protocol=sasl_plaintext"),
            2,
        ),
    ];
    for (name, value, line, status) in refusals {
        let mut command = site.command(&[]);
        let refused = finish(command.args(words(&line)).env(name, value), b"").exited(status, name);
        assert!(!refused.stderr.contains(SECRET));
    }

    let service = site.serve(&[]);
    let mut command = service.command(&["status"]);
    command.env("MDX_CONFIG_TOKEN", format!("{SECRET}\n{SECRET}"));
    let refused = finish(&mut command, b"").exited(2, "MDX_CONFIG_TOKEN");
    assert!(!refused.stderr.contains(SECRET));
}
