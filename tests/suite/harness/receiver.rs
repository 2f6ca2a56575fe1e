//! The other end of a webhook.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
};

use super::{Value, eventually};

/// The test answers each request by hand, or never.
pub struct Receiver {
    socket: TcpListener,
    /// As `http://127.0.0.1:port`.
    pub origin: String,
}

pub struct Post {
    pub path: String,
    pub headers: HashMap<String, String>,
    pub text: String,
    connection: TcpStream,
}

impl Receiver {
    pub fn new() -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        socket.set_nonblocking(true).unwrap();
        let origin = format!("http://{}", socket.local_addr().unwrap());
        Self { socket, origin }
    }

    pub fn has_request(&self) -> bool {
        self.socket.accept().is_ok()
    }

    #[track_caller]
    pub fn next(&self) -> Post {
        let (connection, _) = eventually(|| "a webhook".into(), || self.socket.accept().ok());
        let mut reader = BufReader::new(&connection);
        let mut lines = reader.by_ref().lines().map(Result::unwrap);
        let first = lines.next().unwrap();
        let path = first
            .strip_prefix("POST ")
            .unwrap()
            .replace(" HTTP/1.1", "");
        let header = |line: String| {
            let (name, value) = line.split_once(": ")?;
            Some((name.to_lowercase(), value.to_owned()))
        };
        let headers: HashMap<_, _> = lines.map_while(header).collect();
        let mut body = vec![0; headers["content-length"].parse().unwrap()];
        reader.read_exact(&mut body).unwrap();
        Post {
            path,
            headers,
            text: String::from_utf8(body).unwrap(),
            connection,
        }
    }
}

impl Post {
    pub fn body(&self) -> Value {
        serde_json::from_str(&self.text).unwrap()
    }

    pub fn event_ids(&self) -> Vec<u64> {
        let body = self.body();
        let events = body["data"]["events"].as_array().unwrap().iter();
        events.map(|event| event["id"].as_u64().unwrap()).collect()
    }

    pub fn answer_with(mut self, status: &str, body: &Value) {
        let body = body.to_string();
        let length = body.len();
        let response = format!("HTTP/1.1 {status}\r\ncontent-length: {length}\r\n\r\n{body}");
        self.connection.write_all(response.as_bytes()).unwrap();
    }

    /// `head` is the status, and perhaps lines of headers.
    pub fn answer(mut self, head: &str) -> Self {
        let response = format!("HTTP/1.1 {head}\r\ncontent-length: 0\r\n\r\n");
        self.connection.write_all(response.as_bytes()).unwrap();
        self
    }
}
