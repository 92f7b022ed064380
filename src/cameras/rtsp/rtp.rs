//! One RTP packet (RFC 3550).

use bytes::Bytes;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Packet {
    pub payload_type: u8,
    pub number: u16,
    /// Cameras get it wrong, so frames are timed as they arrive.
    pub timestamp: u32,
    /// Its SSRC, which some cameras change at will.
    pub source: u32,
    /// The sender's word that this ends a frame.
    pub is_marked: bool,
    pub payload: Bytes,
    pub follows_loss: bool,
}

impl Packet {
    /// `None` for RTCP, and for anything else that is not RTP.
    pub fn parse(bytes: Bytes) -> Option<Self> {
        let &[[flags, kind, high, low], timestamp, source, ..] = bytes.as_chunks().0 else {
            return None;
        };
        let is_rtcp = (200..=207).contains(&kind);
        if flags >> 6 != 2 || is_rtcp {
            return None;
        }
        let mut payload = bytes.get(12 + 4 * usize::from(flags & 0x0f)..)?;
        let (has_extension, has_padding) = (flags & 0x10 != 0, flags & 0x20 != 0);
        if has_extension {
            let &[_, _, high, low, ..] = payload else { return None };
            payload = payload.get(4 + 4 * usize::from(u16::from_be_bytes([high, low]))..)?;
        }
        // Some cameras set the flag and add nothing, so a count that cannot be right is not one.
        if has_padding
            && let Some(length) = payload.len().checked_sub(usize::from(*payload.last()?))
        {
            payload = &payload[..length];
        }
        Some(Self {
            payload_type: kind & 0x7f,
            number: u16::from_be_bytes([high, low]),
            timestamp: u32::from_be_bytes(timestamp),
            source: u32::from_be_bytes(source),
            is_marked: kind & 0x80 != 0,
            payload: bytes.slice_ref(payload),
            follows_loss: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_payload_is_found_between_any_header_and_padding(
            (sources, extension, padding) in (0..16u8, 0..5u8, 0..9u8),
            payload in prop::collection::vec(any::<u8>(), 1..50),
            cut: prop::sample::Index,
        ) {
            let flags = 0x90 | u8::from(padding > 0) << 5 | sources;
            let sent = [
                &[flags, 0xe0, 1, 2][..],
                &vec![9; 8 + 4 * usize::from(sources)],
                &[0xab, 0xac, 0, extension],
                &vec![7; 4 * usize::from(extension)],
                &payload,
                &vec![padding; padding.into()],
            ].concat();
            let expected = Packet { payload_type: 96, number: 258, timestamp: 0x0909_0909, source: 0x0909_0909, is_marked: true, payload: payload.into(), follows_loss: false };
            let part = Bytes::copy_from_slice(&sent[..cut.index(sent.len())]);
            prop_assert!(Packet::parse(part).is_none_or(|packet| packet.number == 258));
            prop_assert_eq!(Packet::parse(sent.into()), Some(expected));
        }
    }
}
