//! Pictures that were decoded to prove them whole, held until the queue analyses them.
//!
//! A picture is handed over only at the very size that the applications ask for, so its results are the
//! same as if it were decoded again. That is what happens to any picture for which there is no room.

use std::{
    collections::{HashMap, VecDeque},
    path::Path,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::capture::CaptureOrder;
use crate::{
    analysis::Plan,
    config::Limits,
    decode::{Decoder, Opened, Picture},
    domain::{MediaId, Name, Result, Size},
};

/// The share of `limits.decode_memory` that held pictures may take besides.
const SHARE_OF_DECODE_MEMORY: u64 = 8;
/// A sender that captures what it has uploaded does so at once.
pub const LONGEST_HOLD: Duration = Duration::from_secs(10);

pub struct HeldPictures {
    most_bytes: usize,
    state: Mutex<Holdings>,
}

#[derive(Default)]
struct Holdings {
    /// Oldest first.
    pictures: VecDeque<HeldPicture>,
    /// For each key, the subject that it last put stored media into.
    last_subjects: HashMap<Option<Name>, Name>,
}

/// How the applications will want a picture.
#[derive(Clone, Copy)]
pub struct Demand {
    bounds: Option<Size>,
    /// Until it is captured, the demand is a guess.
    is_captured: bool,
}

struct HeldPicture {
    media_id: MediaId,
    demand: Demand,
    picture: Picture,
    since: Instant,
}

impl HeldPicture {
    fn bytes(&self) -> usize {
        self.picture.pixels.len()
    }
}

impl HeldPictures {
    pub fn new(limits: &Limits) -> Self {
        let most_bytes = (limits.decode_memory.0 / SHARE_OF_DECODE_MEMORY) as usize;
        Self { most_bytes, state: Mutex::default() }
    }

    /// `None` if no application will see the picture. Without an `order`, the sender is taken to do
    /// as it did last time.
    pub fn foresee(
        &self,
        plan: &Plan,
        sender: Option<&Name>,
        order: Option<&CaptureOrder>,
    ) -> Option<Demand> {
        let (input, focus) = match order {
            Some(order) if !order.is_input() => return None,
            Some(order) => (order.subject_uid.clone(), order.focus),
            None => {
                let last = self.state.lock().last_subjects.get(&sender.cloned()).cloned();
                (last.or_else(|| plan.inputs().min().cloned())?, None)
            }
        };
        let is_captured = order.is_some();
        plan.takes(&input).then(|| Demand { bounds: plan.bounds(&input, focus), is_captured })
    }

    /// Decodes an upload, which proves it whole, and holds the picture if there is a demand and room.
    /// Returns its dimensions.
    pub fn decode(
        &self,
        decoder: &Decoder,
        (media_id, path): (MediaId, &Path),
        demand: Option<Demand>,
    ) -> Result<Opened<Size>> {
        if let Some(demand) = demand {
            let room = self.room(&self.state.lock()) as u64 / 3;
            let surely_fits = demand.bounds.is_some_and(|bounds| bounds.pixels() <= room);
            let limited = decoder.limited_to(if surely_fits { u64::MAX } else { room });
            match limited.open(path, demand.bounds) {
                // If it is anything but too large, it fails again below.
                Err(_) if !surely_fits => {}
                opened => {
                    return Ok(opened?.map(|picture| {
                        let dimensions = picture.dimensions;
                        self.hold(media_id, demand, picture);
                        dimensions
                    }));
                }
            }
        }
        // A picture that is not kept is decoded as small as it can be.
        Ok(decoder.open(path, Some(Size::square(1)))?.map(|picture| picture.dimensions))
    }

    /// In bytes. A picture that nobody has captured would give up its place.
    fn room(&self, state: &Holdings) -> usize {
        let captured = state.pictures.iter().filter(|held| held.demand.is_captured);
        self.most_bytes.saturating_sub(captured.map(HeldPicture::bytes).sum())
    }

    /// Pictures that nobody has captured make room, the oldest first.
    fn hold(&self, media_id: MediaId, demand: Demand, picture: Picture) {
        let state = &mut *self.state.lock();
        if picture.pixels.len() > self.room(state) {
            return;
        }
        let pictures = &mut state.pictures;
        let mut bytes =
            pictures.iter().map(HeldPicture::bytes).sum::<usize>() + picture.pixels.len();
        pictures.retain(|held| {
            let must_go = bytes > self.most_bytes && !held.demand.is_captured;
            bytes -= if must_go { held.bytes() } else { 0 };
            !must_go
        });
        let picture = picture.outside_budget();
        pictures.push_back(HeldPicture { media_id, demand, picture, since: Instant::now() });
    }

    /// Notes that stored media is being put into a subject.
    pub fn note_capture(&self, media_id: MediaId, order: &CaptureOrder) {
        let state = &mut *self.state.lock();
        if let Some(held) = state.pictures.iter_mut().find(|held| held.media_id == media_id) {
            held.demand.is_captured = true;
        }
        state.last_subjects.insert(order.sender.clone(), order.subject_uid.clone());
    }

    pub fn take(&self, media_id: MediaId, bounds: Option<Size>) -> Option<Picture> {
        let pictures = &mut self.state.lock().pictures;
        let held = pictures.remove(pictures.iter().position(|held| held.media_id == media_id)?)?;
        (held.demand.bounds == bounds).then_some(held.picture)
    }

    /// For when the queue is empty, so that nothing old can still be waiting its turn.
    pub fn release_old(&self) {
        self.state.lock().pictures.retain(|held| held.since.elapsed() < LONGEST_HOLD);
    }
}

#[cfg(test)]
mod tests {
    use bytesize::ByteSize;
    use image::RgbImage;

    use super::*;

    const BOUNDS: Option<Size> = Some(Size { width: 10, height: 10 });

    fn id(number: u8) -> MediaId {
        format!("{number:032x}").parse().unwrap()
    }

    /// Holds pictures in room for three. A capital letter is one that has been captured.
    fn survivors(pictures: &str) -> String {
        let decode_memory = ByteSize(3 * 300 * SHARE_OF_DECODE_MEMORY);
        let held = HeldPictures::new(&Limits { decode_memory, ..Limits::default() });
        for letter in pictures.bytes() {
            let demand = Demand { bounds: BOUNDS, is_captured: letter.is_ascii_uppercase() };
            held.hold(id(letter), demand, Picture::new(RgbImage::new(10, 10), Size::square(10)));
        }
        pictures.chars().filter(|letter| held.take(id(*letter as u8), BOUNDS).is_some()).collect()
    }

    #[test]
    fn a_guess_makes_room_and_a_picture_in_the_queue_keeps_its_place() {
        assert_eq!(survivors("abcde"), "cde");
        assert_eq!(survivors("aBcDe"), "BDe");
        assert_eq!(survivors("ABCDe"), "ABC");
    }

    #[test]
    fn a_picture_of_another_size_is_not_handed_over() {
        let held = HeldPictures::new(&Limits::default());
        let picture = Picture::new(RgbImage::new(10, 10), Size::square(100));
        held.hold(id(1), Demand { bounds: BOUNDS, is_captured: true }, picture);
        assert!(held.take(id(1), None).is_none());
    }
}
