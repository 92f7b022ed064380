//! What the numbers of RTP packets say of loss. A camera whose buffer is full drops packets by TCP too.

use super::rtp::Packet;

/// A packet that is further behind than this is not late: the camera has begun counting anew.
const MOST_LATE: i16 = 64;
/// With a new source, a jump of more than this is a new count (RFC 3550).
const MOST_LOST: i16 = 3000;

#[derive(Default)]
pub struct Numbering {
    /// The number and source of the video's last packet.
    last: Option<(u16, u32)>,
    /// How many packets of other kinds have continued its count since, as some cameras' sound does.
    shared: u16,
}

#[derive(Debug, PartialEq)]
pub enum Place {
    Next,
    Repeated,
    Late,
    AfterGap,
}

impl Numbering {
    pub fn place(&self, packet: &Packet) -> Place {
        let Some((number, source)) = self.last else { return Place::Next };
        let step = packet.number.wrapping_sub(number) as i16;
        if step == 1 || step as u16 == self.shared.wrapping_add(1) {
            Place::Next
        } else if step == 0 {
            Place::Repeated
        } else if packet.source != source && !(1..=MOST_LOST).contains(&step) {
            Place::Next
        } else if (-MOST_LATE..0).contains(&step) {
            Place::Late
        } else {
            Place::AfterGap
        }
    }

    /// How far ahead of the last one it is. What is behind is very far ahead.
    pub fn step_to(&self, packet: &Packet) -> u16 {
        self.last.map_or(0, |(number, _)| packet.number.wrapping_sub(number))
    }

    pub fn accept(&mut self, packet: &Packet) {
        *self = Self { last: Some((packet.number, packet.source)), shared: 0 };
    }

    /// For a packet that holds no video.
    pub fn note_other(&mut self, packet: &Packet) {
        let step = self.shared.wrapping_add(1);
        if self.last.is_some_and(|(number, _)| packet.number == number.wrapping_add(step)) {
            self.shared = step;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_number_that_nothing_explains_is_a_gap() {
        let packet = |number, source| Packet { number, source, ..Packet::default() };
        for (others, next, place) in [
            (&[][..], packet(0, 1), Place::Next),
            (&[], packet(1, 1), Place::AfterGap),
            (&[], packet(65535, 1), Place::Repeated),
            (&[], packet(65530, 1), Place::Late),
            (&[], packet(20000, 1), Place::AfterGap),
            (&[], packet(20000, 2), Place::Next),
            (&[], packet(1, 2), Place::AfterGap),
            (&[0, 1], packet(2, 1), Place::Next),
            (&[0, 1], packet(0, 1), Place::Next),
            (&[1], packet(2, 1), Place::AfterGap),
        ] {
            let mut numbering = Numbering::default();
            numbering.accept(&packet(65535, 1));
            others.iter().for_each(|number| numbering.note_other(&packet(*number, 9)));
            assert_eq!(numbering.place(&next), place, "{next:?} after {others:?}");
        }
    }
}
