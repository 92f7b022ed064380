//! A container's packets, and where data is missing among them.

use ffmpeg_next::{Error, Packet, format::context::Input};

use super::complaints;

/// A frame of MPEG-TS is complained of while the one before it is still being read.
const FRAMES_IN_DOUBT: u32 = 2;
/// No more than these are read ahead while a stream is opened.
const FRAMES_READ_ON_OPENING: u32 = 32;

pub struct PacketReader {
    pub input: Input,
    /// So many of the video's next packets may lack data.
    in_doubt: u32,
}

/// An AVI's chunks carry no numbers, so only its header's count shows that whole ones are missing.
pub struct ChunkCount {
    stated: i64,
    last: i64,
    /// Empty chunks, which repeat a frame, count too and give no packet.
    longest_step: i64,
}

impl ChunkCount {
    pub fn new(stated: i64) -> Self {
        Self { stated, last: 0, longest_step: 1 }
    }

    pub fn note(&mut self, packet: &Packet) {
        let number = packet.dts().unwrap_or(self.last);
        self.longest_step = self.longest_step.max(number.saturating_sub(self.last));
        self.last = number;
    }

    pub fn is_short(&self) -> bool {
        self.last.saturating_add(self.longest_step) < self.stated
    }
}

impl PacketReader {
    /// Opening reads the first packets, and may have had cause to complain of them.
    pub fn new(input: Input, has_complained: bool) -> Self {
        Self { input, in_doubt: if has_complained { FRAMES_READ_ON_OPENING } else { 0 } }
    }

    /// Of any stream. What cannot be read is passed over.
    pub fn next_packet(&mut self) -> Option<Packet> {
        loop {
            let mut packet = Packet::empty();
            let (outcome, complaints) = complaints::during(|| packet.read(&mut self.input));
            if complaints.of_container || !matches!(outcome, Ok(()) | Err(Error::Eof)) {
                self.in_doubt = self.in_doubt.max(FRAMES_IN_DOUBT);
            }
            match outcome {
                Ok(()) => return Some(packet),
                Err(Error::InvalidData) => {}
                Err(_) => return None,
            }
        }
    }

    /// To be asked once of each packet of the video, and once at the end.
    pub fn may_lack_data(&mut self) -> bool {
        let may_lack_data = self.in_doubt > 0;
        self.in_doubt -= u32::from(may_lack_data);
        may_lack_data
    }
}
