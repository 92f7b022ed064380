//! A network camera's frames: decoding them, and making media of one.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use bytes::Bytes;

use super::{
    Ingest,
    capture::CaptureOrder,
    prepared::{Arrival, OnDisk, Prepared},
    spool::UploadLimit,
    uploads::Analysed,
};
use crate::{
    analysis::{Scene, TURN},
    decode::{Coding, Feed, Frame},
    domain::{Camera, Metadata, Name, Probe, Result},
};

/// Packets that follow each other in a stream.
pub struct Packets {
    pub coding: Coding,
    pub queue: VecDeque<Bytes>,
    /// The first one's place among all that the camera has sent.
    pub first_number: u64,
}

impl Ingest {
    /// Decodes all of `packets`. Returns the last frame, and the number of the packet that held it.
    pub async fn newest_frame(
        &self,
        feed: &mut Feed,
        mut packets: Packets,
    ) -> Result<Option<(Frame, u64)>> {
        let mut newest = None;
        while !packets.queue.is_empty() {
            // The decoder's state goes to a worker for one turn, and comes back.
            let mut lent = std::mem::take(feed);
            let turn = self.workers.run(move |decoder, _| {
                let started = Instant::now();
                while let Some(packet) = packets.queue.pop_front_if(|_| started.elapsed() < TURN) {
                    let number = packets.first_number;
                    packets.first_number += 1;
                    newest = decoder.decode(&mut lent, packets.coding, packet, number)?.or(newest);
                }
                Ok((lent, packets, newest))
            });
            (*feed, packets, newest) = turn.await?;
        }
        Ok(newest)
    }

    pub async fn key_frame(
        &self,
        feed: &mut Feed,
        coding: Coding,
        packet: Bytes,
    ) -> Result<Option<Frame>> {
        let mut lent = std::mem::take(feed);
        let decoding = self.workers.run(move |decoder, _| {
            let frame = decoder.decode_alone(&mut lent, coding, packet)?;
            Ok((lent, frame))
        });
        let frame;
        (*feed, frame) = decoding.await?;
        Ok(frame)
    }

    /// As [`Self::process`] does with a picture. The frame is analysed while its file is being made.
    pub async fn process_frame(
        &self,
        camera: &Camera,
        frame: Arc<Frame>,
        metadata: Metadata,
        order: CaptureOrder,
    ) -> Result<Analysed> {
        let plan = self.planner.plan();
        let seen = frame.clone();
        let CaptureOrder { subject_uid, focus, force_feedback, sender, .. } = order.clone();
        let analysing = self.workers.run(move |decoder, load| {
            let bounds = plan.bounds(&subject_uid, focus);
            let (format, picture) = decoder.picture_of(&seen, bounds, &mut Default::default())?;
            let scene =
                Scene { picture: &picture, source: None, frame: None, force_feedback, load };
            let probe = Probe { format, dimensions: picture.dimensions, clip: None };
            Ok((probe, plan.inspect(&scene, &subject_uid, focus)?))
        });
        let filing = self.file_frame(camera, frame, metadata, sender);
        let ((probe, results), (arrival, on_disk)) = tokio::try_join!(analysing, filing)?;
        self.record_and_wait(Prepared::new(arrival, on_disk, probe, Some(results)), order).await
    }

    /// A camera's frame as a file, like an upload.
    pub async fn arrival_of(
        &self,
        camera: &Camera,
        frame: Arc<Frame>,
        metadata: Metadata,
        sender: Option<Name>,
    ) -> Result<Arrival> {
        let bytes = match &*frame {
            Frame::File(bytes) => bytes.clone(),
            Frame::Decoded(_) => {
                self.workers.run(move |decoder, _| decoder.file_of(&frame)).await?
            }
        };
        let mut spool = self.spool(UploadLimit::Media(self.limits.upload));
        spool.write(bytes).await?;
        let network_camera_id = Some(camera.network_camera_id.to_string());
        let metadata = Metadata { network_camera_id, ..metadata };
        Ok(Arrival { file: spool.finish().await?, metadata, sender })
    }

    /// Like [`Self::arrival_of`], with the file synced.
    pub(super) async fn file_frame(
        &self,
        camera: &Camera,
        frame: Arc<Frame>,
        metadata: Metadata,
        sender: Option<Name>,
    ) -> Result<(Arrival, OnDisk)> {
        let arrival = self.arrival_of(camera, frame, metadata, sender).await?;
        let on_disk = OnDisk::start(&arrival.file).await??;
        Ok((arrival, on_disk))
    }

    pub async fn view_of_frame(&self, frame: Arc<Frame>) -> Result<Bytes> {
        self.workers.run(move |decoder, _| decoder.view_of(&frame)).await
    }
}
