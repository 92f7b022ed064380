//! FFmpeg's decoder, and the evidence that its frames are whole.
//!
//! A frame is whole only if a key frame has come out that went in with no complaint, and nothing has
//! been lost or complained of since. Going by the order in which frames come out covers those that
//! follow a key frame in the stream but are shown before it, and build on the frames before.

use std::collections::HashSet;

use ffmpeg_next::{self as ffmpeg, Codec, Dictionary, Packet, codec, format::Pixel, frame::Video};

use super::{
    Coding,
    complaints::{self, Complaints},
    damage::Damage,
    limits::DecodeLimits,
    stamps::MOST_REORDERED,
    unpainted,
};
use crate::domain::{Error, Result, Size};

pub struct VideoDecoder {
    decoder: ffmpeg::decoder::Video,
    /// `None` for any other codec than H.264 and H.265.
    coding: Option<Coding>,
    state: State,
    limits: DecodeLimits,
    /// Set once the video has outgrown the limits. Nothing more is decoded then.
    excess: Option<Error>,
    /// The memory that its frames of this size have had. H.265 does not tell how many it holds.
    buffers: (Size, HashSet<usize>),
}

#[derive(Clone, Copy)]
enum State {
    Whole,
    Spoilt(Damage),
    /// Intra refresh mends the picture strip by strip, and needs so many more frames.
    Refreshing(Damage, u32),
    /// The packet with this timestamp gives a whole frame, which is still in the decoder.
    Awaiting(Damage, i64),
}

impl VideoDecoder {
    pub fn open(
        context: codec::Context,
        codec: Codec,
        limits: DecodeLimits,
    ) -> Result<Self, ffmpeg::Error> {
        // FFmpeg counts the padding of its rows too.
        let most_pixels = (limits.pixels / 8).saturating_mul(9).saturating_add(1 << 18);
        let mut options = Dictionary::new();
        options.set("max_pixels", &most_pixels.min(i32::MAX as u64).to_string());
        let mut decoder = context.decoder().open_as_with(codec, options)?.video()?;
        let coding = match decoder.id() {
            codec::Id::H264 => Some(Coding::H264),
            codec::Id::HEVC => Some(Coding::H265),
            _ => None,
        };
        // Several threads would have to take turns at the marking.
        if coding == Some(Coding::H265) && decoder.threading().count <= 1 {
            unpainted::mark_new_frames(&mut decoder);
        }
        Ok(Self {
            decoder,
            coding,
            state: State::Spoilt(Damage::NoKeyFrame),
            limits,
            excess: None,
            buffers: (Size::new(0, 0), HashSet::new()),
        })
    }

    pub fn settings(&self) -> &ffmpeg::decoder::Video {
        &self.decoder
    }

    /// Fails if any packet so far has asked for more than the limits allow.
    pub fn check_limits(&self) -> Result<()> {
        self.excess.clone().map_or(Ok(()), Err)
    }

    /// Any key frame may change the size, and how many frames the decoder holds.
    fn note_excess(&mut self, complaints: Complaints) {
        let decoder = &self.decoder;
        let size = Size::new(decoder.width(), decoder.height());
        let frames_held = match decoder.id() {
            codec::Id::TIFF | codec::Id::WEBP => 1,
            // Each frame has half as much again in motion vectors.
            codec::Id::HEVC => (self.buffers.1.len() as u64 + self.frames_to_reorder()) * 3 / 2,
            _ => decoder.references() as u64 + 2,
        };
        let frame_bytes = size.pixels() * bits_per_pixel(decoder.format()) / 8;
        let outcome = if size.pixels() > self.limits.pixels {
            self.limits.admit(size)
        } else if complaints.of_size {
            Err(self.limits.too_many_pixels("a frame is too large"))
        } else {
            self.limits.admit_memory(frame_bytes * frames_held)
        };
        self.excess = self.excess.take().or(outcome.err());
    }

    fn frames_to_reorder(&self) -> u64 {
        if self.decoder.has_b_frames() { 2 } else { 0 }
    }

    fn note_buffer(&mut self, frame: &Video) {
        let size = Size::new(frame.width(), frame.height());
        if self.buffers.0 != size {
            self.buffers = (size, HashSet::new());
        }
        self.buffers.1.insert(frame.data(0).as_ptr().addr());
    }

    /// Of the frame that was received last.
    pub fn damage(&self) -> Option<Damage> {
        match self.state {
            State::Whole => None,
            State::Spoilt(damage) | State::Refreshing(damage, _) | State::Awaiting(damage, _) => {
                Some(damage)
            }
        }
    }

    /// A loss explains what follows from it, so it stays the cause.
    pub fn spoil(&mut self, damage: Damage) {
        let loss = self.damage().filter(|cause| *cause == Damage::LostPackets);
        self.state = State::Spoilt(loss.unwrap_or(damage));
    }

    /// Drops all frames that it holds.
    pub fn forget(&mut self) {
        self.decoder.flush();
        self.spoil(Damage::NoKeyFrame);
    }

    /// If decoding can begin with `packet`, `until_whole` says after how many more frames the picture
    /// is whole. Only those that `count` do. Returns what the decoder found wrong.
    pub fn send(
        &mut self,
        packet: &Packet,
        until_whole: Option<u32>,
        counts: bool,
    ) -> Option<Damage> {
        if self.excess.is_some() {
            return None;
        }
        let (outcome, mut complaints) = complaints::during(|| self.decoder.send_packet(packet));
        self.note_excess(complaints);
        let bytes = packet.data().unwrap_or_default();
        complaints.of_data |=
            outcome.is_err() || self.coding.is_some_and(|it| it.has_zeroed_slice(bytes));
        let was_whole = self.damage().is_none();
        let complaint = self.heed(complaints);
        // Where decoding can begin, the frames before are missed and not needed.
        if complaints.of_data || complaint.is_some() && until_whole.is_none() {
            return complaint;
        }
        let (damage, frames_left) = match (self.state, until_whole) {
            (State::Spoilt(damage), Some(frames)) => (damage, frames),
            (State::Refreshing(damage, _), Some(0)) => (damage, 0),
            (State::Refreshing(damage, left), _) => (damage, left - u32::from(counts)),
            _ => return None,
        };
        self.state = match frames_left {
            0 => State::Awaiting(damage, packet.pts().unwrap_or(0)),
            left => State::Refreshing(damage, left),
        };
        complaint.filter(|_| was_whole)
    }

    /// For the start of a clip, whose first key frame may be hidden, and has nothing before it.
    pub fn trust_key_frame(&mut self) {
        if let State::Awaiting(..) = self.state {
            self.state = State::Whole;
        }
    }

    /// For a packet whose frame is not shown, and that no frame which is shown builds on.
    pub fn send_unheeded(&mut self, packet: &Packet) {
        if self.excess.is_none() {
            let (_, complaints) = complaints::during(|| self.decoder.send_packet(packet));
            self.note_excess(complaints);
        }
    }

    /// No more packets come, so the frames that wait to be put in order can be received.
    pub fn end(&mut self) {
        let _ = self.decoder.send_eof();
    }

    pub fn receive(&mut self) -> Option<Video> {
        let mut frame = Video::empty();
        let (outcome, mut complaints) =
            complaints::during(|| self.decoder.receive_frame(&mut frame));
        match outcome {
            Ok(()) => {
                if self.coding == Some(Coding::H265) {
                    self.note_buffer(&frame);
                }
                complaints.of_data |= frame.is_corrupt()
                    || frame.has_decode_errors()
                    || self.coding == Some(Coding::H265) && unpainted::is_partly_unpainted(&frame)
            }
            Err(ffmpeg::Error::Eof | ffmpeg::Error::Other { errno: libc::EAGAIN }) => {}
            Err(_) => complaints.of_data = true,
        }
        self.heed(complaints);
        outcome.ok()?;
        // If that frame is never shown, one will do that is too far after it to be shown before.
        if let (State::Awaiting(_, awaited), Some(pts)) = (self.state, frame.pts())
            && (pts == awaited || pts.saturating_sub(awaited) > MOST_REORDERED as i64)
        {
            self.state = State::Whole;
        }
        Some(frame)
    }

    fn heed(&mut self, complaints: Complaints) -> Option<Damage> {
        let missing = complaints.of_missing_frame.then_some(Damage::MissingFrame);
        let damage = missing.or(complaints.of_data.then_some(Damage::DecoderErrors))?;
        self.spoil(damage);
        Some(damage)
    }
}

/// Twelve, as most video has, if the format is not known yet.
#[expect(unsafe_code, reason = "ffmpeg-next does not say how large a pixel is")]
pub fn bits_per_pixel(format: Pixel) -> u64 {
    let Some(descriptor) = format.descriptor() else { return 12 };
    // SAFETY: the descriptor is a static table of the library.
    unsafe { ffmpeg::ffi::av_get_padded_bits_per_pixel(descriptor.as_ptr()) as u64 }
}
