//! Taking the frames out of a live stream that comes in a container, such as FLV or MPEG-TS.

use std::{
    io::Read,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use ffmpeg_next::{
    self as ffmpeg, Dictionary, Stream,
    codec::{self, packet::side_data},
    format::context::StreamIo,
    media,
};

use super::{
    CodedFrame, Coding, Framer, Loss, START_CODE, broken, complaints, opening::flv_advice,
    packets::PacketReader, units::take_unit,
};
use crate::domain::{Kind, Result};

/// After how many of a stream's bytes some were last lost, where its transport knows.
#[derive(Clone, Default)]
pub struct LastGap(Arc<AtomicU64>);

impl LastGap {
    /// To be called before the bytes that follow it are read.
    pub fn is_at(&self, offset: u64) {
        self.0.store(offset, Ordering::SeqCst);
    }

    /// For a frame that begins at `start`, after one that began at `previous`.
    fn loss(&self, previous: u64, start: u64) -> Option<Loss> {
        match self.0.load(Ordering::SeqCst) {
            gap if start < gap => Some(Loss::Within),
            gap => (previous < gap).then_some(Loss::Before),
        }
    }
}

/// Blocks until `stream` ends, or `deliver` returns false.
pub fn demux(
    stream: impl Read + Send + 'static,
    gap: &LastGap,
    mut deliver: impl FnMut(Coding, CodedFrame) -> bool,
) -> Result<()> {
    complaints::take_over_log();
    let mut options = Dictionary::new();
    options.set("protocol_whitelist", "none");
    options.set("format_whitelist", "flv,live_flv,mpegts,mpeg,mov,matroska,avi,h264,hevc,dhav");
    // It would decode the first frames, with no limit, to learn what is not needed here.
    options.set("codec_whitelist", "none");
    // Or FFmpeg would study seconds of the stream before it gave the first frame.
    options.set("analyzeduration", "200000");
    options.set("probesize", "65536");
    let damaged = |error| broken("stream", error);
    let source = StreamIo::from_read(stream).map_err(damaged)?;
    let opening = || ffmpeg::format::input_from_stream(source, None, Some(options));
    let (input, on_opening) = complaints::during(opening);

    let mut reader = PacketReader::new(input.map_err(damaged)?, on_opening.of_container);
    let (mut video, mut loss, mut previous_start) = (None::<Track>, None, 0);
    while let Some(packet) = reader.next_packet() {
        let Some(stream) = reader.input.stream(packet.stream()) else { continue };
        if video.is_none() && stream.parameters().medium() == media::Type::Video {
            if let Some(advice) = flv_advice(&reader.input, stream.parameters().id()) {
                return Err(Kind::Unsupported.because(advice));
            }
            video = Some(Track::of(&stream)?);
        }
        let Some(track) = video.as_mut().filter(|track| track.index == stream.index()) else {
            continue;
        };
        let start = u64::try_from(packet.position()).unwrap_or(previous_start);
        let within = reader.may_lack_data().then_some(Loss::Within);
        loss = within.or(loss).or(gap.loss(previous_start, start));
        previous_start = start;
        for change in packet.side_data() {
            if change.kind() == side_data::Type::NewExtraData {
                track.configure(change.data());
            }
        }
        if let Some(bytes) = track.frame(packet.data().unwrap_or_default())
            && !deliver(track.framer.coding, CodedFrame { bytes, loss: loss.take() })
        {
            break;
        }
    }
    Ok(())
}

struct Track {
    index: usize,
    framer: Framer,
    /// FLV, MP4 and Matroska put a length of this many bytes in place of each start code.
    length_bytes: Option<usize>,
}

impl Track {
    #[expect(unsafe_code, reason = "ffmpeg-next hides a stream's extra data")]
    fn of(stream: &Stream) -> Result<Self> {
        let parameters = stream.parameters();
        let coding = match parameters.id() {
            codec::Id::H264 => Coding::H264,
            codec::Id::HEVC => Coding::H265,
            codec::Id::MJPEG => Coding::Pictures,
            other => {
                let name = if other == codec::Id::None { "unknown" } else { other.name() };
                let cause = format!("its codec is {name}; set it to H.264, H.265 or JPEG");
                return Err(Kind::Unsupported.because(cause));
            }
        };
        let mut track =
            Self { index: stream.index(), framer: Framer::new(coding), length_bytes: None };
        // SAFETY: the parameters are live, and hold `extradata_size` bytes at `extradata` if any.
        unsafe {
            let raw = &*parameters.as_ptr();
            if raw.extradata_size > 0 && coding != Coding::Pictures {
                track.configure(std::slice::from_raw_parts(
                    raw.extradata,
                    raw.extradata_size as usize,
                ));
            }
        }
        Ok(track)
    }

    fn configure(&mut self, extra_data: &[u8]) {
        match read_record(self.framer.coding, extra_data) {
            Some((length_bytes, parameters)) => {
                self.length_bytes = Some(length_bytes);
                self.framer.packet(&parameters)
            }
            None => self.framer.packet(extra_data),
        };
    }

    fn frame(&mut self, mut packet: &[u8]) -> Option<Bytes> {
        let Some(length_bytes) = self.length_bytes else { return self.framer.packet(packet) };
        let (whole, mut frame) = (packet, Vec::new());
        while move_unit(&mut packet, length_bytes, &mut frame).is_some() {}
        // Some cameras announce lengths, and send start codes all the same.
        let has_start_codes = !packet.is_empty() && whole.starts_with(b"\0\0\0\x01");
        self.framer.packet(if has_start_codes { whole } else { &frame })
    }
}

/// Reads an `avcC` or `hvcC` record: how long a length is, and the parameter sets.
fn read_record(coding: Coding, record: &[u8]) -> Option<(usize, Vec<u8>)> {
    let header_bytes = if coding == Coding::H264 { 5 } else { 22 };
    let (header, mut rest) = record.split_at_checked(header_bytes)?;
    if header[0] != 1 {
        return None;
    }
    let mut parameters = Vec::new();
    let lists = if coding == Coding::H264 { 2 } else { *rest.split_off_first()? };
    for _ in 0..lists {
        let count = match coding {
            Coding::H264 => rest.split_off_first()? & 0x1f,
            _ => *rest.split_off(..3)?.last()?,
        };
        for _ in 0..count {
            move_unit(&mut rest, 2, &mut parameters)?;
        }
    }
    Some((usize::from(header[header_bytes - 1] & 3) + 1, parameters))
}

/// Moves one unit from after its length in `source` to after a start code in `target`.
fn move_unit(source: &mut &[u8], length_bytes: usize, target: &mut Vec<u8>) -> Option<()> {
    let unit = take_unit(source, length_bytes)?;
    target.extend_from_slice(START_CODE);
    target.extend_from_slice(unit);
    Some(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_frame_gets_its_parameters_and_start_codes_whatever_came_before(
            slices in prop::collection::vec(prop::collection::vec(2..=255u8, 1..200), 1..4),
            length_bytes in 1..=4usize,
            junk in prop::collection::vec(prop_oneof![0..3u8, any::<u8>()], 0..60),
        ) {
            for coding in [Coding::H264, Coding::H265] {
                let mut track = Track { index: 0, framer: Framer::new(coding), length_bytes: None };
                track.configure(&[&[1], &junk[..]].concat());
                track.frame(&junk);
            }

            let mut track = Track { index: 0, framer: Framer::new(Coding::H264), length_bytes: None };
            track.configure(&junk);
            track.configure(&[1, 66, 0, 30, 0xfb + length_bytes as u8, 0xe1, 0, 2, 0x67, 9, 1, 0, 2, 0x68, 8]);
            let (mut sent, mut expected) = (Vec::new(), b"\0\0\x01\x67\x09\0\0\x01\x68\x08".to_vec());
            for slice in slices {
                let length = (slice.len() as u32 + 1).to_be_bytes();
                sent.extend([&length[4 - length_bytes..], &[0x65], &slice].concat());
                expected.extend([START_CODE, &[0x65], &slice].concat());
            }
            prop_assert_eq!(track.frame(&sent), Some(expected.into()));
        }
    }
}
