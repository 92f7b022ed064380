//! A container's packets, and where data is missing among them.

use ffmpeg_next::{Error, Packet, format::context::Input};

use super::{Loss, complaints};

pub struct PacketReader {
    pub input: Input,
    has_skipped_data: bool,
    was_last_corrupt: bool,
}

impl PacketReader {
    pub fn new(input: Input) -> Self {
        Self { input, has_skipped_data: false, was_last_corrupt: false }
    }

    /// Of any stream. What cannot be read is passed over.
    pub fn next_packet(&mut self) -> Option<Packet> {
        loop {
            let mut packet = Packet::empty();
            let (outcome, complaints) = complaints::during(|| packet.read(&mut self.input));
            let has_failed = !matches!(outcome, Ok(()) | Err(Error::Eof));
            self.has_skipped_data |= has_failed || complaints.of_container;
            match outcome {
                Ok(()) => return Some(packet),
                Err(Error::InvalidData) => {}
                Err(_) => return None,
            }
        }
    }

    /// To be asked once of each packet of the video, in order.
    pub fn loss_at(&mut self, packet: &Packet) -> Option<Loss> {
        // FFmpeg knows that a frame of MPEG-TS has ended only from the next, and marks the wrong one.
        let was_last_corrupt = std::mem::replace(&mut self.was_last_corrupt, packet.is_corrupt());
        let within = (was_last_corrupt || packet.is_corrupt()).then_some(Loss::Within);
        within.max(std::mem::take(&mut self.has_skipped_data).then_some(Loss::Before))
    }

    /// Since the last packet of the video.
    pub fn has_skipped_data(&self) -> bool {
        self.has_skipped_data
    }
}
