//! Replies that go on and on: JPEGs one after another, or video in a container.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time;

use super::{
    client::Reply,
    snapshot::{GRACE, MOST_WRAPPING, no_end_within},
};
use crate::{
    cameras::{puller::Puller, wire::closed},
    decode::{Coding, LastGap, Splitter, foreign_format},
    domain::{Error, Kind, Result},
};

impl Puller {
    /// Ends well if the reply ends after one picture, which makes the reply a snapshot.
    pub(super) async fn read_jpegs(&self, mut reply: Reply, opening: Bytes) -> Result<()> {
        let mut splitter = Splitter::default();
        let mut pictures = splitter.push(&opening);
        let mut count = 0u64;
        loop {
            for picture in pictures {
                count += 1;
                self.inbox.push(Coding::Pictures, picture.into(), true);
            }
            pictures = match self.patiently(self.next_jpegs(&mut reply, &mut splitter, count)).await
            {
                Ok(Some(pictures)) => pictures,
                Ok(None) if count == 1 => return Ok(()),
                _ if count == 0 && !splitter.has_begun_one() && !opening.is_empty() => {
                    return Err(unknown_stream(&reply, &opening));
                }
                Ok(None) => return Err(closed()),
                Err(error) => return Err(error),
            };
        }
    }

    /// `None` if there will be no more than the `count` so far.
    async fn next_jpegs(
        &self,
        reply: &mut Reply,
        splitter: &mut Splitter,
        count: u64,
    ) -> Result<Option<Vec<Bytes>>> {
        loop {
            let read = if count == 1 && reply.is_at_stated_end() {
                time::timeout(GRACE, reply.read()).await.unwrap_or(Ok(None))
            } else {
                reply.read().await
            };
            let Some(bytes) = read? else { break };
            let pictures = splitter.push(&bytes);
            if !pictures.is_empty() {
                return Ok(Some(pictures));
            }
            if splitter.waiting_bytes() as u64 > self.limits.upload.0 {
                return Err(no_end_within(self.limits.upload));
            }
            if count == 0 && splitter.waiting_bytes() > MOST_WRAPPING && !splitter.has_begun_one() {
                break;
            }
        }
        Ok(None)
    }

    pub(super) async fn read_video(&self, reply: Reply, opening: Bytes) -> Result<Infallible> {
        let rest = stream::try_unfold(reply, async |mut reply| {
            Ok(reply.read().await?.map(|bytes| (bytes, reply)))
        });
        self.read_container(stream::iter([Ok(opening)]).chain(rest), LastGap::default()).await
    }
}

/// Names a stream by its bytes, or else by what it or its first part says that it is.
fn unknown_stream(reply: &Reply, opening: &[u8]) -> Error {
    let text = String::from_utf8_lossy(opening).to_ascii_lowercase();
    let of_part = text.lines().find_map(|line| line.strip_prefix("content-type:"));
    let declared = of_part.or(reply.head.get("content-type")).unwrap_or_default().trim();
    Kind::Unsupported.because(format!(
        "the stream is {:.80}, not MJPEG, FLV, MPEG-TS or another that camgate plays; try the \
         camera's RTSP or snapshot address",
        foreign_format(opening).unwrap_or(declared)
    ))
}
