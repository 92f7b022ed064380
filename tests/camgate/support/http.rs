use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
};

pub use reqwest::Method;
use reqwest::{
    blocking::{RequestBuilder, multipart},
    header::HeaderMap,
};

use super::*;

#[derive(Clone)]
pub struct Client {
    pub url: String,
    pub key: Option<String>,
    http: reqwest::blocking::Client,
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Client {
    pub fn new(url: String, key: Option<&str>) -> Self {
        #[expect(deprecated, reason = "the same provider as the daemon's")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let builder = reqwest::blocking::Client::builder()
            .no_proxy()
            .timeout(PATIENCE)
            .pool_max_idle_per_host(0);
        Self { url, key: key.map(String::from), http: builder.tls_certs_only([]).build().unwrap() }
    }

    pub fn with_key(&self, key: Option<&str>) -> Self {
        Self { key: key.map(String::from), ..self.clone() }
    }

    pub fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    /// `path` may also be a whole address that the daemon gave.
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self
            .http
            .request(method, format!("{}{}", self.url, path.trim_start_matches(&self.url)));
        self.key.iter().fold(request, RequestBuilder::bearer_auth)
    }

    pub fn try_get(&self, path: &str) -> Option<Reply> {
        self.request(Method::GET, path).try_reply()
    }

    pub fn get(&self, path: &str) -> Reply {
        self.request(Method::GET, path).reply()
    }

    pub fn post(&self, path: &str, json: Value) -> Reply {
        self.request(Method::POST, path).json(&json).reply()
    }

    pub fn delete(&self, path: &str) -> Reply {
        self.request(Method::DELETE, path).reply()
    }

    /// Posts `bytes` as the whole body.
    pub fn send(&self, path: &str, bytes: &[u8]) -> Reply {
        self.request(Method::POST, path).body(bytes.to_vec()).reply()
    }

    pub fn form(&self, path: &str, fields: &[(&str, &str)], file: &[u8]) -> Reply {
        let form = fields.iter().fold(multipart::Form::new(), |form, (name, value)| {
            form.text(name.to_string(), value.to_string())
        });
        let form = form.part("file", multipart::Part::bytes(file.to_vec()).file_name("upload.bin"));
        self.request(Method::POST, path).multipart(form).reply()
    }

    /// Stores media, and returns its id.
    #[track_caller]
    pub fn store(&self, bytes: &[u8]) -> String {
        self.send("/1/media", bytes).ok()["media_id"].text().into()
    }

    /// Sends media through the default application, and returns the reply.
    #[track_caller]
    pub fn process(&self, bytes: &[u8]) -> Value {
        self.send("/1/process/camera", bytes).ok()
    }

    /// The rows of every page.
    pub fn all(&self, path: &str) -> Value {
        let (mut rows, mut next) = (Vec::new(), Some(path.to_owned()));
        while let Some(path) = next {
            let page = self.get(&path).ok();
            rows.extend_from_slice(page["data"].list());
            next = page["paging"]["next"].as_str().map(String::from);
        }
        rows.into()
    }

    pub fn connect(&self) -> Wire {
        let stream = TcpStream::connect(self.address()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Wire(BufReader::new(stream))
    }
}

pub trait Exchange: Sized {
    fn try_reply(self) -> Option<Reply>;

    #[track_caller]
    fn reply(self) -> Reply {
        self.try_reply().expect("no reply")
    }
}

impl Exchange for RequestBuilder {
    fn try_reply(self) -> Option<Reply> {
        let response = self.send().ok()?;
        Some(Reply {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.bytes().ok()?.into(),
        })
    }
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {}", self.text()))
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        self.is(200).json()
    }

    #[track_caller]
    pub fn bytes(self) -> Vec<u8> {
        self.is(200).body
    }

    #[track_caller]
    pub fn refused(self, status: u16, cause: &str) {
        assert_has(self.is(status).json()["message"].text(), cause);
    }
}

/// A bare connection, for requests that no well-behaved client would send.
pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends a request line and headers, given one to a line, and then the body with its length.
    pub fn send(&mut self, head: &str, body: &[u8]) -> Reply {
        self.write(format!(
            "{}\r\nContent-Length: {}\r\n\r\n",
            head.replace('\n', "\r\n"),
            body.len()
        ))
        .write(body)
        .read()
    }

    pub fn read(&mut self) -> Reply {
        let mut lines =
            (&mut self.0).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let status = lines.next().expect("the connection closed")[9..12].parse().unwrap();
        let header = |line: String| {
            line.split_once(": ")
                .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
        };
        let headers: HeaderMap = lines.filter_map(header).collect();
        let mut body =
            vec![
                0;
                headers.get("content-length").map_or(0, |it| it.to_str().unwrap().parse().unwrap())
            ];
        self.0.read_exact(&mut body).unwrap();
        Reply { status, headers, body }
    }

    pub fn is_closed(&mut self) -> bool {
        self.0.fill_buf().is_ok_and(<[u8]>::is_empty)
    }
}
