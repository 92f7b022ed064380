//! Files that are made while the client reads them.

use std::io::{BufWriter, Write};

use axum::{
    body::Body,
    http::header,
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, stream};
use tokio::{sync::Semaphore, task::spawn_blocking};
use tokio_util::io::{ReaderStream, SyncIoBridge};

use crate::domain::{Kind, Result};

pub const CSV: &str = "text/csv; charset=utf-8";

/// Each download holds a thread for as long as its client takes.
static DOWNLOADS: Semaphore = Semaphore::const_new(4);

/// Streams what `write` writes. If that fails, the connection breaks, so no half looks whole.
pub fn download(
    content_type: &'static str,
    name: &str,
    write: impl FnOnce(&mut dyn Write) -> Result<()> + Send + 'static,
) -> Result<Response> {
    let place = DOWNLOADS
        .try_acquire()
        .map_err(|_| Kind::Busy.because("four downloads are under way already"))?;
    let (ours, theirs) = tokio::io::duplex(256 << 10);
    let mut sink = BufWriter::with_capacity(64 << 10, SyncIoBridge::new(ours));
    let writing = spawn_blocking(move || {
        let _place = place;
        write(&mut sink).and_then(|()| Ok(sink.flush()?))
    });
    let ending = stream::once(writing)
        .map(|outcome| outcome?.map(|()| Default::default()).map_err(std::io::Error::other));
    let headers = [
        (header::CONTENT_TYPE, content_type.into()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\"")),
    ];
    Ok((headers, Body::from_stream(ReaderStream::with_capacity(theirs, 64 << 10).chain(ending)))
        .into_response())
}
