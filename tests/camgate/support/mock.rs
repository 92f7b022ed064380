use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    sync::Arc,
    thread,
};

use parking_lot::Mutex;

#[derive(Clone, Debug)]
pub struct Received {
    /// The request line and headers.
    pub head: String,
    pub body: Vec<u8>,
}

impl Received {
    pub fn path(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers
            .into_iter()
            .find(|(found, _)| found.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }
}

/// An HTTP server that notes its requests.
pub struct Mock {
    pub address: String,
    received: Arc<Mutex<Vec<Received>>>,
}

impl Mock {
    /// `answer` gives a status with any headers after it, one to a line, and a body.
    pub fn start(answer: impl Fn(&Received) -> (String, Vec<u8>) + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock =
            Self { address: listener.local_addr().unwrap().to_string(), received: Arc::default() };
        let received = mock.received.clone();
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten().map(BufReader::new) {
                let lines: Vec<_> = (&mut stream)
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|it| !it.is_empty())
                    .collect();
                let mut request = Received { head: lines.join("\n"), body: Vec::new() };
                request.body.resize(
                    request.header("content-length").map_or(0, |it| it.parse().unwrap()),
                    0,
                );
                if lines.is_empty() || stream.read_exact(&mut request.body).is_err() {
                    continue;
                }
                let (status, body) = answer(&request);
                received.lock().push(request);
                let head = format!(
                    "HTTP/1.1 {status}\nContent-Length: {}\nConnection: close\n\n",
                    body.len()
                );
                let _ = stream
                    .get_mut()
                    .write_all(&[head.replace('\n', "\r\n").as_bytes(), &body].concat());
            }
        });
        mock
    }

    pub fn accepting() -> Self {
        Self::start(|_| ("200 OK".into(), Vec::new()))
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn received(&self) -> Vec<Received> {
        self.received.lock().clone()
    }
}
