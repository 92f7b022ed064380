//! FFmpeg's decoder, and the evidence that its frames are whole.
//!
//! A frame is whole only if a key frame has come out that went in with no complaint, and nothing has
//! been lost or complained of since. Going by the order in which frames come out covers those that
//! follow a key frame in the stream but are shown before it, and build on the frames before.

use ffmpeg_next::{self as ffmpeg, Packet, codec, frame::Video};

use super::{
    Coding,
    complaints::{self, Complaints},
    damage::Damage,
    stamps::MOST_REORDERED,
    unpainted,
};

pub struct VideoDecoder {
    decoder: ffmpeg::decoder::Video,
    /// `None` for any other codec than H.264 and H.265.
    coding: Option<Coding>,
    state: State,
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
    pub fn new(mut decoder: ffmpeg::decoder::Video) -> Self {
        let coding = match decoder.id() {
            codec::Id::H264 => Some(Coding::H264),
            codec::Id::HEVC => Some(Coding::H265),
            _ => None,
        };
        // Several threads would have to take turns at the marking.
        if coding == Some(Coding::H265) && decoder.threading().count <= 1 {
            unpainted::mark_new_frames(&mut decoder);
        }
        Self { decoder, coding, state: State::Spoilt(Damage::NoKeyFrame) }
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
        let (outcome, mut complaints) = complaints::during(|| self.decoder.send_packet(packet));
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
        let _ = self.decoder.send_packet(packet);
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
