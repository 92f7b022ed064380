//! JSON replies with lists of any length, read from the store as fast as the client takes them.
//!
//! A thread is held only while one chunk is made, and never while the client is waited for.

use std::collections::VecDeque;

use axum::{
    body::Body,
    http::header,
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, stream};
use serde::Serialize;

use crate::{
    domain::{Error, Result},
    store::Records,
    tenant::RecordSource,
};

const CHUNK_BYTES: usize = 64 << 10;

/// Each call writes a little more of one part of the reply.
type Part = Box<dyn FnMut(&dyn Records, &mut Vec<u8>) -> Result<Progress> + Send>;

#[derive(PartialEq)]
enum Progress {
    Unfinished,
    Finished,
}

/// A reply as the parts that are still to be written, in order.
#[derive(Default)]
pub struct LongReply {
    parts: VecDeque<Part>,
}

impl LongReply {
    /// Adds punctuation and field names, as they are.
    pub fn text(&mut self, text: &'static str) {
        self.parts.push_back(Box::new(move |_, chunk| {
            chunk.extend_from_slice(text.as_bytes());
            Ok(Progress::Finished)
        }));
    }

    pub fn value(&mut self, value: impl Serialize + Send + 'static) {
        self.parts.push_back(Box::new(move |_, chunk| {
            serde_json::to_writer(chunk, &value).map_err(Error::internal)?;
            Ok(Progress::Finished)
        }));
    }

    /// Adds a list with a row for each record, except those for which `render` gives `None`.
    pub fn list<Record, Row: Serialize>(
        &mut self,
        mut rows: impl Iterator<Item = Result<Record>> + Send + 'static,
        render: impl Fn(&dyn Records, Record) -> Result<Option<Row>> + Send + 'static,
    ) {
        let mut separator = "";
        self.text("[");
        self.parts.push_back(Box::new(move |records, chunk| {
            let Some(record) = rows.next() else { return Ok(Progress::Finished) };
            if let Some(row) = render(records, record?)? {
                chunk.extend_from_slice(separator.as_bytes());
                serde_json::to_writer(chunk, &row).map_err(Error::internal)?;
                separator = ",";
            }
            Ok(Progress::Unfinished)
        }));
        self.text("]");
    }

    /// Has the reply fail at this point unless `holds` succeeds then.
    pub fn check(&mut self, holds: impl Fn(&dyn Records) -> Result<()> + Send + 'static) {
        self.parts.push_back(Box::new(move |records, _| {
            holds(records)?;
            Ok(Progress::Finished)
        }));
    }

    /// A reply of one chunk has a `Content-Length`, and a failure in it has its status code. A
    /// later failure breaks the connection, so that no half looks whole.
    pub async fn send(self, source: &RecordSource) -> Result<Response> {
        let headers = [(header::CONTENT_TYPE, "application/json")];
        let (first, rest) = self.next_chunk(source).await?;
        if rest.parts.is_empty() {
            return Ok((headers, first).into_response());
        }
        let source = source.clone();
        let later = stream::try_unfold(rest, move |rest| rest.later_chunk(source.clone()));
        let chunks = stream::iter([Ok(first)]).chain(later);
        Ok((headers, Body::from_stream(chunks)).into_response())
    }

    async fn later_chunk(self, source: RecordSource) -> Result<Option<(Vec<u8>, Self)>> {
        if self.parts.is_empty() {
            return Ok(None);
        }
        let next = self.next_chunk(&source).await;
        if let Err(error) = &next {
            tracing::warn!("a reply was broken off: {error}");
        }
        next.map(Some)
    }

    async fn next_chunk(mut self, source: &RecordSource) -> Result<(Vec<u8>, Self)> {
        let writing = source.read(move |records| {
            let mut chunk = Vec::new();
            while chunk.len() < CHUNK_BYTES
                && let Some(part) = self.parts.front_mut()
            {
                if part(records, &mut chunk)? == Progress::Finished {
                    self.parts.pop_front();
                }
            }
            Ok((chunk, self))
        });
        writing.await
    }
}
