//! A live stream whose video comes in a container, such as FLV or MPEG-TS.

use std::{convert::Infallible, pin::pin, thread};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use tokio::{io::AsyncWriteExt, sync::mpsc};
use tokio_util::io::SyncIoBridge;

use super::{puller::Puller, wire::closed};
use crate::{
    decode::{LastGap, demux},
    domain::Result,
};

const PIPE_BYTES: usize = 128 << 10;

impl Puller {
    /// FFmpeg reads as it pleases and blocks meanwhile, so it gets a thread of its own. That ends
    /// when this does, since its pipe then closes.
    pub(super) async fn read_container(
        &self,
        stream: impl Stream<Item = Result<Bytes>>,
        gap: LastGap,
    ) -> Result<Infallible> {
        let (mut pipe, far_end) = tokio::io::duplex(PIPE_BYTES);
        let (sender, mut frames) = mpsc::channel(8);
        let source = SyncIoBridge::new(far_end);
        thread::Builder::new().name("demux".into()).spawn(move || {
            let deliver = |coding, frame| sender.blocking_send(Ok((coding, frame))).is_ok();
            if let Err(error) = demux(source, &gap, deliver) {
                let _ = sender.blocking_send(Err(error));
            }
        })?;

        let feeding = async move {
            let mut stream = pin!(stream);
            while let Some(bytes) = stream.try_next().await?
                && pipe.write_all(&bytes).await.is_ok()
            {}
            // The frames that are still on their way are used before the end is reported.
            drop(pipe);
            std::future::pending().await
        };
        let mut pass_on_frame = async || loop {
            let (coding, frame) = frames.recv().await.ok_or_else(closed)??;
            let is_key = coding.is_key(&frame.bytes);
            if self.inbox.push(coding, frame, is_key) {
                return Ok(());
            }
        };
        let passing_on = async {
            loop {
                self.patiently(pass_on_frame()).await?;
            }
        };
        tokio::select! {
            failure = feeding => failure,
            failure = passing_on => failure,
        }
    }
}
