//! Putting the packets that come by UDP back in order, as Wi-Fi and bonded links need.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    numbering::{Numbering, Place},
    rtp::Packet,
};

/// How long the packets after a gap wait for it to be filled, and how many of them.
const LONGEST_WAIT: Duration = Duration::from_millis(200);
const MOST_WAITING: usize = 1024;

#[derive(Default)]
pub struct Reordering {
    /// In the order that they came, and when.
    waiting: Vec<(Packet, Instant)>,
}

impl Reordering {
    pub fn add(&mut self, packet: Packet, numbering: &Numbering, now: Instant) {
        if numbering.place(&packet) == Place::Next {
            // The count goes on, so what lies far behind it is a straggler and no new beginning.
            self.waiting.retain(|(other, _)| other.number.wrapping_sub(packet.number) as i16 > 0);
        }
        self.waiting.push((packet, now));
    }

    /// When the gap that holds up the rest counts as a loss.
    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.first().map(|(_, came)| *came + LONGEST_WAIT)
    }

    /// The next in order, or the nearest once the wait is over.
    pub fn take(&mut self, numbering: &Numbering, now: Instant) -> Option<Packet> {
        let place = |(packet, _): &(Packet, Instant)| numbering.place(packet);
        self.waiting.retain(|it| !matches!(place(it), Place::Repeated | Place::Late));
        let is_over = self.deadline()? <= now || self.waiting.len() > MOST_WAITING;
        let nearest =
            || (0..self.waiting.len()).min_by_key(|at| numbering.step_to(&self.waiting[*at].0));
        let next = self.waiting.iter().position(|it| place(it) == Place::Next);
        let at = next.or_else(|| nearest().filter(|_| is_over))?;
        Some(self.waiting.remove(at).0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn packets_come_out_in_order_and_once_and_only_a_lost_one_leaves_a_gap(
            first: u16,
            fates in prop::collection::vec((0..80u64, prop::bool::weighted(0.05), prop::bool::weighted(0.1)), 1..200),
        ) {
            let (mut arrivals, mut expected) = (vec![(0, first)], vec![first]);
            for (sent, (delay, is_lost, is_repeated)) in (1..).zip(fates) {
                let number = first.wrapping_add(sent as u16);
                let copies = if is_lost { 0 } else { 1 + usize::from(is_repeated) };
                arrivals.extend(vec![(sent * 5 + delay, number); copies]);
                expected.extend((!is_lost).then_some(number));
            }
            let (mut reordering, mut numbering) = (Reordering::default(), Numbering::default());
            let (start, mut taken) = (Instant::now(), Vec::new());
            for millisecond in (0..1400).step_by(5) {
                let now = start + Duration::from_millis(millisecond);
                for (_, number) in arrivals.extract_if(.., |(at, _)| *at <= millisecond) {
                    reordering.add(Packet { number, ..Packet::default() }, &numbering, now);
                }
                while let Some(packet) = reordering.take(&numbering, now) {
                    numbering.accept(&packet);
                    taken.push(packet.number);
                }
            }
            prop_assert_eq!(taken, expected);
        }
    }
}
