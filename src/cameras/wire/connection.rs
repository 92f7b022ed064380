//! One connection to a camera, plain or by TLS, with what has come and is not used yet.

use std::{io, net::SocketAddr};

use bytes::BytesMut;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;
use url::Url;

use super::{head::as_bytes, tls};
use crate::domain::{Error, Fingerprint, Result};

const READ_BYTES: usize = 64 << 10;

pub struct Connection {
    stream: Either<TcpStream, Box<TlsStream<TcpStream>>>,
    pub received: BytesMut,
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

impl Connection {
    pub async fn open(url: &Url, trusted: Option<Fingerprint>) -> Result<Self> {
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let usual_port = if is_encrypted(url) { 322 } else { 554 };
        let port = url.port_or_known_default().unwrap_or(usual_port);
        let socket = TcpStream::connect((host, port)).await;
        let socket =
            socket.map_err(|error| Error::invalid(error).within("cannot reach the camera"))?;
        socket.set_nodelay(true)?;
        let (local, peer) = (socket.local_addr()?, socket.peer_addr().map_err(broken)?);
        let stream = match is_encrypted(url) {
            true => Either::Right(Box::new(tls::connect(socket, host, trusted).await?)),
            false => Either::Left(socket),
        };
        Ok(Self { stream, received: BytesMut::new(), local, peer })
    }

    /// Waits for more, and returns false once the camera has hung up. It is safe to cancel.
    pub async fn receive(&mut self) -> Result<bool> {
        if self.received.capacity() - self.received.len() < READ_BYTES / 4 {
            self.received.reserve(READ_BYTES);
        }
        match self.stream.read_buf(&mut self.received).await {
            Ok(count) => Ok(count > 0),
            // Few cameras say goodbye properly, and what came before is good all the same.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset
                ) =>
            {
                Ok(false)
            }
            Err(error) => Err(broken(error)),
        }
    }

    /// In one write, since some firmware takes whatever its first read gives for the whole request.
    pub async fn send(&mut self, request: &str) -> Result<()> {
        self.send_bytes(&as_bytes(request)).await
    }

    pub async fn send_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.stream.write_all(bytes).await.map_err(broken)?;
        self.stream.flush().await.map_err(broken)
    }
}

pub fn is_encrypted(url: &Url) -> bool {
    matches!(url.scheme(), "https" | "rtsps")
}

pub fn closed() -> Error {
    Error::invalid("the camera closed the stream")
}

fn broken(error: io::Error) -> Error {
    Error::invalid(error).within("cannot read from the camera")
}
