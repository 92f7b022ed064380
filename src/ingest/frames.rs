//! A network camera's frames: decoding them, and making media of one.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::try_join;

use super::{
    Ingest,
    capture::CaptureOrder,
    prepared::{Arrival, OnDisk, Prepared, StoredMedia},
    spool::UploadLimit,
    uploads::Analysed,
};
use crate::{
    analysis::{Origin, Pixels, Priority, TIME_SLICE},
    decode::{CodedFrame, Coding, Feed, Frame},
    domain::{Camera, Metadata, Name, Result},
};

/// Packets that follow each other in a stream.
pub struct Packets {
    pub coding: Coding,
    pub queue: VecDeque<CodedFrame>,
    /// The first one's place among all that the camera has sent.
    pub first_number: u64,
}

impl Ingest {
    /// Decodes all of `packets`. Returns the last frame, and the number of the packet that held it.
    pub async fn newest_frame(
        &self,
        feed: &mut Feed,
        mut packets: Packets,
        priority: &Priority,
    ) -> Result<Option<(Frame, u64)>> {
        let mut newest = None;
        while !packets.queue.is_empty() {
            // The decoder's state goes to a worker for one time slice, and comes back.
            let mut lent = std::mem::take(feed);
            let decoding = self.workers.run_as(priority.clone(), move |decoder, _| {
                let started = Instant::now();
                while let Some(packet) =
                    packets.queue.pop_front_if(|_| started.elapsed() < TIME_SLICE)
                {
                    let number = packets.first_number;
                    packets.first_number += 1;
                    newest = decoder.decode(&mut lent, packets.coding, packet, number)?.or(newest);
                }
                Ok((lent, packets, newest))
            });
            (*feed, packets, newest) = decoding.await?;
        }
        Ok(newest)
    }

    pub async fn key_frame(
        &self,
        feed: &mut Feed,
        coding: Coding,
        packet: CodedFrame,
        priority: Priority,
    ) -> Result<Option<Frame>> {
        let mut lent = std::mem::take(feed);
        let decoding = self.workers.run_as(priority, move |decoder, _| {
            let frame = decoder.decode_alone(&mut lent, coding, packet)?;
            Ok((lent, frame))
        });
        let frame;
        (*feed, frame) = decoding.await?;
        Ok(frame)
    }

    /// As [`Self::process`] does with a picture, for a frame that a trigger has taken.
    pub async fn process_frame(
        &self,
        camera: &Camera,
        frame: Arc<Frame>,
        metadata: Metadata,
        order: CaptureOrder,
    ) -> Result<Analysed> {
        let prepared = self.prepare_triggered(camera, frame, metadata, &order).await?;
        self.record_and_wait(prepared, order).await
    }

    /// As [`Self::store_all`] does with pictures, for the frames that one trigger has taken. They do
    /// not wait in the queue.
    pub async fn store_frames(
        &self,
        frames: &[(Camera, Arc<Frame>)],
        metadata: Metadata,
        order: CaptureOrder,
    ) -> Result<Vec<StoredMedia>> {
        let preparing = frames.iter().map(|(camera, frame)| async {
            let analysing = self.prepare_triggered(camera, frame.clone(), metadata.clone(), &order);
            match analysing.await {
                // An inspection's verdict must not wait in the queue.
                Err(_) if !order.expected.is_inspected() => {}
                outcome => return outcome,
            }
            // A failing application must not cost the picture. The queue will record the failure.
            let (frame, metadata) = (frame.clone(), metadata.clone());
            let sender = order.sender.clone();
            let arrival = self.arrival_of(camera, frame, metadata, sender, &Priority::Trigger);
            self.prepare(arrival.await?, Some(&order), Priority::Trigger).await
        });
        let all_prepared = try_join_all(preparing).await?;
        self.record_all(all_prepared, Some(order)).await
    }

    /// The frame is analysed while its file is being made.
    async fn prepare_triggered(
        &self,
        camera: &Camera,
        frame: Arc<Frame>,
        metadata: Metadata,
        order: &CaptureOrder,
    ) -> Result<Prepared> {
        let job = order.job(self.planner.plan(), Origin::Triggered);
        let analysing = job.run(&self.workers, Pixels::Frame(frame.clone(), Arc::default()));
        let filing =
            self.file_frame(camera, frame, metadata, order.sender.clone(), &Priority::Trigger);
        let (opened, (arrival, on_disk)) = try_join!(analysing, filing)?;
        let (format, analysis) = opened.picture()?;
        Ok(Prepared::new(arrival, on_disk, analysis.probe(format), Some(analysis.results)))
    }

    /// A camera's frame as a file, like an upload.
    async fn arrival_of(
        &self,
        camera: &Camera,
        frame: Arc<Frame>,
        metadata: Metadata,
        sender: Option<Name>,
        priority: &Priority,
    ) -> Result<Arrival> {
        let bytes = match &*frame {
            Frame::File(bytes) => bytes.clone(),
            Frame::Decoded(..) => {
                self.workers
                    .run_as(priority.clone(), move |decoder, _| decoder.file_of(&frame))
                    .await?
            }
        };
        let mut spool = self.spool_as(priority.clone(), UploadLimit::Media(self.limits.upload));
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
        priority: &Priority,
    ) -> Result<(Arrival, OnDisk)> {
        let arrival = self.arrival_of(camera, frame, metadata, sender, priority).await?;
        let on_disk = OnDisk::sync(&arrival.file, priority).await?;
        Ok((arrival, on_disk))
    }

    pub async fn view_of_frame(&self, frame: Arc<Frame>) -> Result<Bytes> {
        self.workers.run(move |decoder, _| decoder.view_of(&frame)).await
    }
}
