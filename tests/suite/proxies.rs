//! Streams through proxies, and across a network that fails.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    process::Command,
    sync::mpsc,
};

use crate::harness::*;

fn follow_at(service: &Service, address: &str) -> Process {
    Process::start(&mut service.command(&[
        "events", "--follow", "--json", "--server", address, "changed",
    ]))
}

fn set(service: &Service, follower: &Process, value: u32) {
    service.run(&format!("set {KEY}={value}")).succeeded();
    follower.prints(&format!(r#""revision":{value}"#));
}

fn revisions(follower: &Process) -> Vec<Value> {
    follower
        .steps()
        .iter()
        .map(|event| event["data"]["revision"].clone())
        .collect()
}

/// Takes the next connection, and gives it with its request.
fn accept(proxy: &TcpListener) -> (TcpStream, String) {
    let (client, _) = proxy.accept().unwrap();
    let lines = BufReader::new(&client).lines().map(Result::unwrap);
    let head: String = lines
        .take_while(|line| !line.is_empty())
        .map(|line| line + "\r\n")
        .collect();
    (client, head + "\r\n")
}

/// Passes the answer on until the connection that it returns is shut down. The client's stays open.
fn relay(client: &TcpStream, request: &str, service: &str) -> TcpStream {
    let mut upstream = TcpStream::connect(service).unwrap();
    upstream.write_all(request.as_bytes()).unwrap();
    let (mut from, mut to) = (upstream.try_clone().unwrap(), client.try_clone().unwrap());
    std::thread::spawn(move || io::copy(&mut from, &mut to));
    upstream
}

#[test]
fn a_follower_outlasts_whatever_becomes_of_its_connection_and_prints_each_event_once() {
    const STREAM: &str = "200 OK\r\ncontent-type: text/event-stream\r\n\r\n";
    let site = Site::new().faster(Timers::Http, 2);
    let service = site.serve(&[]);
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let follower = follow_at(&service, &proxy.local_addr().unwrap().to_string());
    let (requests, accepted) = mpsc::channel();
    std::thread::spawn(move || while requests.send(accept(&proxy)).is_ok() {});
    let next = || {
        accepted
            .recv_timeout(PATIENCE)
            .unwrap_or_else(|_| panic!("{}", follower.logs()))
    };
    let answer = |text: &str| write!(next().0, "HTTP/1.1 {text}").unwrap();

    answer("502 Bad Gateway\r\n\r\n<html>");
    let (client, request) = next();
    relay(&client, &request, service.address());
    follower.says("following");
    set(&service, &follower, 1);
    client.shutdown(Shutdown::Both).unwrap();
    service.run(&format!("set {KEY}=2")).succeeded();
    for text in [
        "404 Not Found\r\n\r\n{\"error\": \"no route\"}",
        "429 Too Many Requests\r\n\r\n",
        "302 Found\r\nlocation: /login\r\n\r\n",
        "200 OK\r\ncontent-type: text/html\r\n\r\n<html>",
        "nonsense",
        &format!("{STREAM}id: 7\ndata: {{\"id\": 7, \"na"),
        &format!("{STREAM}id: 7\ndata: <garbled>\n\n"),
    ] {
        answer(text);
    }

    // This connection falls silent without being closed.
    let (silent, request) = next();
    let upstream = relay(&silent, &request, service.address());
    set(&service, &follower, 3);
    upstream.shutdown(Shutdown::Both).unwrap();
    service.run(&format!("set {KEY}=4")).succeeded();
    let (client, request) = next();
    relay(&client, &request, service.address());
    set(&service, &follower, 5);
    assert_eq!(revisions(&follower), [1, 2, 3, 4, 5]);
}

#[test]
fn a_stream_tells_how_far_it_has_looked_so_that_resuming_reports_no_false_loss() {
    let site = Site::new();
    let service = site.serve(&[]);
    let mut socket = TcpStream::connect(service.address()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let request =
        "GET /v1/events/stream?pattern=drifted&after=0 HTTP/1.0\r\nhost: localhost\r\n\r\n";
    socket.write_all(request.as_bytes()).unwrap();
    service.run("set behaviorMaxPoints=5").succeeded();
    let lines = BufReader::new(socket.take(2000))
        .lines()
        .map(Result::unwrap);
    let before: Vec<String> = lines.take_while(|line| line != "id: 1").collect();
    assert!(
        before.contains(&"x-accel-buffering: no".into()),
        "{before:?}"
    );
    assert!(
        before.iter().all(|line| !line.starts_with("data")),
        "{before:?}"
    );
}

#[test]
#[ignore = "needs nginx"]
fn behind_nginx_a_stream_delivers_and_a_follower_outlasts_a_restart() {
    let nginx = provided("MDX_TEST_NGINX");
    let site = Site::new();
    let service = site.serve(&[]);
    let address = format!("127.0.0.1:{}", free_port());
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"));
    let config = site.write(
        "nginx.conf",
        format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
             http {{ access_log off; {}
                 server {{ listen {address}; location / {{ proxy_pass {}; }} }} }}",
            folders.concat(),
            service.url
        ),
    );
    let _nginx = Process::start(
        Command::new(nginx)
            .arg("-p")
            .arg(site.path(""))
            .arg("-c")
            .arg(config),
    );
    until("nginx to listen", || TcpStream::connect(&address).is_ok());

    let follower = follow_at(&service, &address);
    follower.says("following");
    set(&service, &follower, 1);
    let service = service.restart(&site, || {
        follower.says("lost the service");
        let late = Process::start(&mut cli(&["events", "--follow", "--server", &address]));
        late.says("502 Bad Gateway");
    });
    set(&service, &follower, 2);
    assert_eq!(revisions(&follower), [1, 2]);

    let large = site.write("large.json", sensors(30_000, 5).to_string());
    service
        .run(&format!("apply --server {address} {}", large.display()))
        .exited(1, "too large for a proxy");
}
