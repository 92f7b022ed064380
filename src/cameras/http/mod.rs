//! Cameras that are fetched from by HTTP. The bytes of a reply say what it is: a snapshot, a
//! stream of JPEGs, or video in a container.

mod client;
mod framing;
mod snapshot;
mod stream;

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::time;

use self::client::{Client, Reply};
use super::puller::Puller;
use crate::{
    decode::{Coding, SNIFF_BYTES, sniff},
    domain::{Format, Result},
};

/// A camera that gave a picture is failing only once this many snapshots in a row have not.
const MOST_MISSES: u32 = 5;
/// A missed snapshot is asked for again after its period, or after this if that is sooner.
const AFTER_A_MISS: Duration = Duration::from_secs(1);
/// Even a trigger that waits leaves a busy camera alone for this long.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

/// With the first bytes of the body.
enum Fetched {
    Snapshot(Bytes),
    Jpegs(Reply, Bytes),
    Video(Reply, Bytes),
}

impl Puller {
    pub(super) async fn read_http(&self) -> Result<Infallible> {
        let mut client = Client::new(&self.camera);
        let mut misses_left = 0;
        loop {
            let asked_at = Instant::now();
            match self.patiently(self.fetch(&mut client)).await {
                Ok(Fetched::Snapshot(picture)) => {
                    self.inbox.push(Coding::Pictures, picture.into(), true);
                }
                Ok(Fetched::Jpegs(reply, opening)) => self.read_jpegs(reply, opening).await?,
                Ok(Fetched::Video(reply, opening)) => return self.read_video(reply, opening).await,
                Err(error)
                    if misses_left > 0 && asked_at.elapsed() < self.limits.stalled_request =>
                {
                    misses_left -= 1;
                    self.monitor.missed(&error, self.store.now());
                    let next_try = Instant::now() + self.camera.period().min(AFTER_A_MISS);
                    time::sleep(self.camera.period().min(SHORTEST_PAUSE)).await;
                    self.inbox.idle_until(next_try).await;
                    continue;
                }
                Err(error) => return Err(error),
            }
            misses_left = MOST_MISSES - 1;
            self.inbox.idle_until(self.inbox.next_due()).await;
        }
    }

    async fn fetch(&self, client: &mut Client<'_>) -> Result<Fetched> {
        let mut reply = client.get().await?;
        let is_stream = reply.head.mentions("content-type", "multipart/")
            || reply.head.mentions("content-type", "video/");
        if is_stream {
            reply.ignore_length();
        }
        let opening = reply.read_until(is_enough_to_tell).await?;
        match sniff(&opening) {
            Some(format) if format.is_clip() && format != Format::Mjpeg => {
                reply.ignore_length();
                Ok(Fetched::Video(reply, opening))
            }
            Some(Format::Jpeg) | None if is_stream => Ok(Fetched::Jpegs(reply, opening)),
            Some(Format::Mjpeg) => {
                reply.ignore_length();
                Ok(Fetched::Jpegs(reply, opening))
            }
            _ => {
                let picture = snapshot::read(&mut reply, opening, &self.limits).await?;
                client.keep(reply);
                Ok(Fetched::Snapshot(picture))
            }
        }
    }
}

fn is_enough_to_tell(opening: &[u8]) -> bool {
    opening.len() >= SNIFF_BYTES || sniff(opening).is_some()
}
