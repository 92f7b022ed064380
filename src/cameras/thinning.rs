//! Taking only a stream's key frames, which costs a tenth of decoding it all. A camera does so while it
//! rests, and while the gateway has no time for it.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use crate::{
    decode::{CodedFrame, Coding},
    ingest::Packets,
};

/// A stream whose key frames are further apart would be as good as blind with only those. Ten
/// seconds are a common setting, and frames do not arrive on time.
pub const LONGEST_KEY_GAP: Duration = Duration::from_secs(11);

#[derive(Default)]
pub struct Thinning {
    pub wants_rest: bool,
    pub is_held_back: bool,
    /// One of this connection's key frames gave no picture by itself.
    pub has_failed: bool,
    is_watched_closely: bool,
    last_key_at: Option<Instant>,
    has_frequent_keys: bool,
    /// Set while only key frames are taken.
    passed_over: Option<Stretch>,
    /// What a rest passed over, if it has ended with no key frame to show that nothing changed.
    pub unseen: Option<Stretch>,
}

/// A key frame and the packets after it, cut at each frame that was due.
#[derive(Default)]
pub struct Stretch {
    /// Each ends with a due frame, which arrived at that time.
    pub pieces: Vec<(Packets, Instant)>,
    tail: Option<Packets>,
    /// Under overload, its frames are made up for only if a rule needs them.
    is_owed: bool,
}

pub struct KeyFrame {
    pub coding: Coding,
    pub packet: CodedFrame,
    pub arrived: Instant,
    /// At rest, what came since the key frame before. It is analysed if this one shows a change.
    pub before: Option<Stretch>,
}

impl Thinning {
    pub fn is_on(&self) -> bool {
        self.passed_over.is_some()
    }

    pub fn is_possible(&self) -> bool {
        self.has_frequent_keys && !self.has_failed
    }

    /// The frames since the key frame that made a rule ask for this are analysed too.
    pub fn watch_closely(&mut self, is_wanted: bool) {
        self.is_watched_closely = is_wanted;
        if let Some(stretch) = &mut self.passed_over {
            stretch.is_owed |= is_wanted;
        }
    }

    /// It begins only at a key frame. Returns that frame if it is to be taken by itself.
    pub fn note_key(
        &mut self,
        coding: Coding,
        packet: &CodedFrame,
        now: Instant,
    ) -> Option<KeyFrame> {
        let gap = self.last_key_at.replace(now).map(|last| now - last);
        self.has_frequent_keys =
            coding != Coding::Pictures && gap.is_some_and(|gap| gap <= LONGEST_KEY_GAP);
        if !self.is_wanted() {
            self.end();
            return None;
        }
        let mut stretch = Stretch { is_owed: self.wants_rest, ..Stretch::default() };
        stretch.add(coding, packet.clone(), None);
        let before = self.passed_over.replace(stretch).unwrap_or_default();
        let before = self.wants_rest.then_some(before);
        // Frames are analysed in order, and these have waited for too long.
        self.unseen = None;
        Some(KeyFrame { coding, packet: packet.clone(), arrived: now, before })
    }

    /// If key-frame-only mode ends now, returns the packets still to decode.
    pub fn note_other(
        &mut self,
        coding: Coding,
        packet: &CodedFrame,
        is_due: bool,
        now: Instant,
    ) -> Option<VecDeque<CodedFrame>> {
        if self.last_key_at.is_some_and(|last| now - last > LONGEST_KEY_GAP) {
            self.has_frequent_keys = false;
        }
        self.passed_over.as_mut()?.add(coding, packet.clone(), is_due.then_some(now));
        if self.is_wanted() { None } else { self.end() }
    }

    /// Leaves key-frame-only mode until the next key frame. If its frames are owed, returns the packets still to
    /// decode: those after the last frame that was due.
    pub fn end(&mut self) -> Option<VecDeque<CodedFrame>> {
        let mut stretch = self.passed_over.take().filter(|stretch| stretch.is_owed)?;
        let tail = stretch.tail.take().map(|packets| packets.queue);
        self.unseen = Some(stretch);
        Some(tail.unwrap_or_default())
    }

    pub fn note_disconnection(&mut self) {
        self.end();
        *self = Self { unseen: self.unseen.take(), ..Self::default() };
    }

    fn is_wanted(&self) -> bool {
        self.is_possible() && (self.wants_rest || self.is_held_back && !self.is_watched_closely)
    }
}

impl Stretch {
    fn add(&mut self, coding: Coding, packet: CodedFrame, due_at: Option<Instant>) {
        // No trigger is answered from these, so their numbers do not matter.
        let empty = || Packets { coding, queue: Default::default(), first_number: 0 };
        let mut piece = self.tail.take().unwrap_or_else(empty);
        piece.queue.push_back(packet);
        match due_at {
            Some(arrived) => self.pieces.push((piece, arrived)),
            None => self.tail = Some(piece),
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    /// `K` is a key frame, and `d` a frame that is due. They come a second apart.
    fn play(thinning: &mut Thinning, packets: &str) -> Vec<KeyFrame> {
        let (start, mut keys) = (Instant::now(), Vec::new());
        for (second, letter) in (0..).zip(packets.bytes()) {
            let (packet, now) =
                (Bytes::from(vec![letter]).into(), start + Duration::from_secs(second));
            match letter {
                b'K' => keys.extend(thinning.note_key(Coding::H264, &packet, now)),
                _ => _ = thinning.note_other(Coding::H264, &packet, letter == b'd', now),
            }
        }
        keys
    }

    #[test]
    fn at_rest_a_key_frame_brings_what_is_needed_for_each_due_frame_before_it() {
        let keys = play(&mut Thinning { wants_rest: true, ..Thinning::default() }, "K.K.d..d.K");
        let pieces = &keys[1].before.as_ref().unwrap().pieces;
        let letters = |(packets, _): &(Packets, _)| {
            Vec::from_iter(packets.queue.iter().map(|packet| packet.bytes[0]))
        };
        assert_eq!(pieces.iter().map(letters).collect::<Vec<_>>(), [b"K.d", b"..d"]);
        assert_eq!(keys[1].arrived - pieces[0].1, Duration::from_secs(5));
    }

    #[test]
    fn a_camera_that_is_held_back_hands_over_its_due_frames_when_a_rule_needs_them() {
        let mut thinning = Thinning { is_held_back: true, ..Thinning::default() };
        play(&mut thinning, "K.K.d..d.");
        thinning.watch_closely(true);
        play(&mut thinning, ".");
        assert!(!thinning.is_on());
        assert_eq!(thinning.unseen.unwrap().pieces.len(), 2);
    }

    #[test]
    fn a_stream_whose_key_frames_stop_is_decoded_whole_again() {
        for (packets, is_on) in [("K.K.........", true), ("K.K............", false)] {
            let mut thinning = Thinning { is_held_back: true, ..Thinning::default() };
            assert!(play(&mut thinning, packets)[0].before.is_none());
            assert_eq!((thinning.is_on(), thinning.unseen.is_some()), (is_on, false));
        }
    }

    #[test]
    fn a_rest_that_ends_between_key_frames_hands_over_its_due_frames() {
        for (packets, is_disconnected) in [("K.K.d..d.......", false), ("K.K.d..d.", true)] {
            let mut thinning = Thinning { wants_rest: true, ..Thinning::default() };
            play(&mut thinning, packets);
            if is_disconnected {
                thinning.note_disconnection();
            }
            assert!(!thinning.is_on());
            assert_eq!(thinning.unseen.unwrap().pieces.len(), 2);
        }
    }
}
