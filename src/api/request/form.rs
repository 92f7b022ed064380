//! A multipart body as it arrives: each part's headers, and then its content as a stream.

use axum::http::HeaderMap;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    multipart::{Parts, Piece},
    push::Chunks,
};
use crate::domain::Result;

pub struct Form {
    body: Chunks<'static>,
    parts: Parts,
    /// Those of the next part, which ended the content of the one before.
    next_headers: Option<HeaderMap>,
}

impl Form {
    pub fn new(body: Chunks<'static>, delimiter: Vec<u8>) -> Self {
        Self { body, parts: Parts::new(delimiter), next_headers: None }
    }

    pub async fn next_part(&mut self) -> Result<Option<HeaderMap>> {
        while self.next_content().await?.is_some() {}
        Ok(self.next_headers.take())
    }

    pub fn content(&mut self) -> Chunks<'_> {
        stream::try_unfold(self, |form| async move {
            Ok(form.next_content().await?.map(|bytes| (bytes, form)))
        })
        .boxed()
    }

    /// Whether it ended with a closing boundary, which shows that no part is cut short.
    pub fn is_closed(&self) -> bool {
        self.parts.is_closed()
    }

    async fn next_content(&mut self) -> Result<Option<Bytes>> {
        while self.next_headers.is_none() {
            match self.parts.take()? {
                Some(Piece::Content(bytes)) => return Ok(Some(bytes)),
                Some(Piece::Headers(headers)) => self.next_headers = Some(headers),
                None if self.parts.has_all() => break,
                None => self.parts.receive(self.body.try_next().await?.as_deref()),
            }
        }
        Ok(None)
    }
}
