//! Noticing a key frame that a camera or recorder left out before it numbered its packets.
//!
//! H.264 counts its frames from each key frame, often only to 16. After a group of 49 or 50, the frames
//! that follow a lost key frame seem to go on from those before it, and the decoder has no complaint.

#[derive(Default)]
pub struct Rhythm {
    /// In frames, from the key frame before the last to the last.
    group: Option<u32>,
    since_key: Option<u32>,
    timestamp: u32,
    step: u32,
}

impl Rhythm {
    /// Takes the next frame. Returns whether it comes late, and in the place of a key frame.
    pub fn has_skipped_key_frame(&mut self, timestamp: u32, is_key: bool) -> bool {
        let step = timestamp.wrapping_sub(self.timestamp);
        let is_late = step > self.step.saturating_add(self.step / 2);
        (self.timestamp, self.step) = (timestamp, step);
        self.since_key = self.since_key.map(|frames| frames.saturating_add(1));
        if is_key {
            self.group = self.since_key.replace(0);
        }
        let was_due = !is_key && self.group.is_some() && self.since_key == self.group;
        was_due && is_late
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Frames are numbered by when they were taken.
    fn noticed(sent: impl Iterator<Item = u32>, keys: &[u32]) -> Vec<u32> {
        let mut rhythm = Rhythm::default();
        let timestamp = |frame: u32| (u32::MAX - 400_000).wrapping_add(frame * 3600);
        sent.filter(|it| rhythm.has_skipped_key_frame(timestamp(*it), keys.contains(it))).collect()
    }

    #[test]
    fn a_key_frame_that_is_left_out_is_noticed_at_the_next_frame() {
        let sent = (0..300).filter(|frame| *frame != 100);
        assert_eq!(noticed(sent, &[0, 50, 100, 150, 200, 250]), [101]);
    }

    #[test]
    fn a_longer_group_and_a_frame_that_was_never_taken_are_harmless() {
        assert_eq!(noticed(0..300, &[0, 50, 100, 220, 250]), [0; 0]);
        for skipped in 51..=100 {
            let sent = (0..200).filter(|frame| *frame != skipped);
            assert_eq!(noticed(sent, &[0, 50, 101, 151]), [0; 0]);
        }
    }
}
