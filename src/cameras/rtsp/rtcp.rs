//! Receiver reports (RFC 3550). Some cameras end a stream whose viewer sends none.

use super::rtp::Packet;

const RECEIVER_REPORT: u8 = 201;
const DESCRIPTION: u8 = 202;
/// The name that every report must come with: its kind, its length, and zeros to end the list.
const NAME: &[u8; 12] = b"\x01\x07camgate\0\0\0";

pub struct Reception {
    own_source: u32,
    /// The video's source, and its highest number, which goes on counting past 16 bits.
    heard: Option<(u32, u32)>,
}

impl Reception {
    pub fn new() -> Self {
        Self { own_source: rand::random(), heard: None }
    }

    pub fn note(&mut self, packet: &Packet) {
        let highest = self.heard.map_or(packet.number.into(), |(_, highest)| {
            highest.wrapping_add(packet.number.wrapping_sub(highest as u16).into())
        });
        self.heard = Some((packet.source, highest));
    }

    /// It tells of no loss and no jitter, so that no camera lowers its quality for them.
    pub fn report(&self) -> Vec<u8> {
        let block = self.heard.map(|(source, highest)| [source, 0, highest, 0, 0, 0]);
        let block = Vec::from_iter(block.into_iter().flatten().flat_map(u32::to_be_bytes));
        [self.packet(RECEIVER_REPORT, &block), self.packet(DESCRIPTION, NAME)].concat()
    }

    /// With one entry, or none.
    fn packet(&self, kind: u8, entry: &[u8]) -> Vec<u8> {
        let header = [0x80 | u8::from(!entry.is_empty()), kind, 0, 1 + entry.len() as u8 / 4];
        [&header, &self.own_source.to_be_bytes(), entry].concat()
    }
}
